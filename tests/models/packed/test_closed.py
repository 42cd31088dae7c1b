"""Only `PackedModel`'s own methods change its attributes."""

import ast

import torch

from cluster_ds.models.packed.model import PackedModel
from tests.support import tiny
from tests.support.commands import CHECKOUT


def assigned_attributes(source):
    """Yields the attributes that `source` changes on anything but `self` or a run summary."""
    for node in ast.walk(ast.parse(source)):
        is_changed = isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load)
        if is_changed and ast.unparse(node.value) not in ("self", "summary"):
            yield node.attr


def test_no_other_module_assigns_an_attribute_of_a_packed_model():
    model = PackedModel(tiny.make_model())
    own = {*vars(model), *dict(model.named_children())} - set(vars(torch.nn.Module()))
    found = [
        (module.name, name)
        for module in (CHECKOUT / "cluster_ds").rglob("*.py")
        for name in assigned_attributes(module.read_text(encoding="utf-8"))
        if name in own
    ]

    assert {"causal_lm", "patches", "token_rows"} <= own
    assert list(assigned_attributes("self.a, pool.model.patches = 1, 2")) == ["patches"]
    assert found == []
