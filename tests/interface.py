"""The public interface as plain data, so that one version can be held against another."""

import argparse
import dataclasses
import enum
import importlib
import inspect
from unittest import mock

from dptraj._cli import main

MODULES = ("dptraj", "dptraj.costs", "dptraj.io", "dptraj.plot")
SPECIAL = ("__call__", "__len__", "__bool__", "__str__")


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(cls):
    """The parameters of the constructor and of each method; None for an attribute."""
    if issubclass(cls, enum.Enum):
        return {"message": None} | {member.name: member.value for member in cls}
    found = {"__init__": parameters(cls)}
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    for name in vars(cls):
        if name[0] != "_" or name in SPECIAL:
            member = getattr(cls, name)
            found[name] = parameters(member) if callable(member) else None
    return found


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                found |= {f"{path}.{member}": x for member, x in members(value).items()}
            else:
                found[path] = parameters(value)
    return found


def flags():
    """For "COMMAND --flag": whether it takes a value, whether it is required, and its choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        main([])
    commands = parse.call_args.args[0]._subparsers._group_actions[0].choices
    return {
        f"{name} {flag}": [action.nargs != 0, action.required, list(action.choices or [])]
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings
    }
