"""docs/api.md has every public name, with the signature that the code has."""

import importlib
import inspect
import re
from operator import attrgetter

import pytest

from support import ROOT

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
SECTIONS = dict(
    re.findall(r"^## (windfuse_torch\S*)\n(.*?)(?=^## )", PAGE, re.MULTILINE | re.DOTALL)
)
MODULES = ["", ".functional", ".nn", ".data", ".simulation"]
MADE_ELSEWHERE = {"WindFuse", "Stream"}  # Their constructors are not public.


def signatures(module):
    """Return the parameters, as written, of each name in the module's section."""
    blocks = "".join(re.findall(r"```text\n(.*?)```", SECTIONS[module], re.DOTALL))
    return dict(re.findall(r"^([\w.]+)(\(.*?\))$", blocks, re.MULTILINE | re.DOTALL))


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, each.default) for each in listed if each.name != "self"]


@pytest.mark.parametrize(
    ("module", "name"), [(module, name) for module in SECTIONS for name in signatures(module)]
)
def test_a_signature_is_the_codes(module, name):
    namespace = {}
    exec(f"def documented{signatures(module)[name]}: ...", namespace)
    actual = attrgetter(name)(importlib.import_module(module))
    assert parameters(namespace["documented"]) == parameters(actual)


@pytest.mark.parametrize("module", [f"windfuse_torch{each}" for each in MODULES])
def test_every_public_name_is_there(module):
    imported, documented = importlib.import_module(module), signatures(module)
    for name in imported.__all__:
        value = getattr(imported, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            assert f"`{name}`" in SECTIONS[module]
            continue
        assert name in documented or name in MADE_ELSEWHERE
        for method in ("forward", "from_pretrained", "save"):
            assert (f"{name}.{method}" in documented) == hasattr(value, method)
