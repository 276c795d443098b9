"""Programs written against a release keep working."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import bayeskf as bk
from bayeskf.cli.parser import build_parser

RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text())


@pytest.mark.parametrize("owner", RELEASED["members"])
def test_every_member_remains(owner):
    kind = getattr(bk, owner)
    members = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    assert set(RELEASED["members"][owner]) <= members


def test_every_call_still_binds():
    for name, (positional, keywords) in RELEASED["calls"].items():
        now = inspect.signature(reduce(getattr, name.split("."), bk))
        assert list(now.parameters)[: len(positional)] == positional, name
        now.bind(*positional, **dict.fromkeys(keywords))


def test_every_flag_remains():
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(commands[command]._option_string_actions), command
