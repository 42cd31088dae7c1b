"""A chat template may come from the hub, so it runs only in Jinja's own sandbox."""

import jinja2
import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from cluster_ds.errors import UserError
from tests.data.templates.conversations import assistant, user
from tests.data.templates.families import make_tokenizer

SECURITY_METHODS = ["getattr", "getitem", "call", "is_safe_attribute", "is_safe_callable"]
SECURITY_METHODS += ["unsafe_undefined", "wrap_str_format"]
UNSAFE = [
    "messages.__class__.__mro__",
    "messages[0].__class__.__mro__",
    "messages[0].content.__class__.__mro__",
    "messages[0].clear()",
    "messages.append(1)",
    "'{0.__class__.__mro__}'.format(messages)",
]
ROWS = [{"messages": [user(f"Say {n}."), assistant(str(n))]} for n in range(300)]


def test_every_rendering_runs_in_the_unmodified_sandbox(load, monkeypatch):
    environments, new_context = [], jinja2.Template.new_context

    def recording(template, *arguments, **options):
        environments.append(template.environment)
        return new_context(template, *arguments, **options)

    monkeypatch.setattr(jinja2.Template, "new_context", recording)
    load(ROWS, backend=make_tokenizer("smollm2"))

    assert len(environments) >= len(ROWS)
    for environment in set(environments):
        assert type(environment) is ImmutableSandboxedEnvironment
        for name in SECURITY_METHODS:
            method = getattr(environment, name)
            assert method.__func__ is getattr(ImmutableSandboxedEnvironment, name)
            assert method.__module__ == "jinja2.sandbox"


@pytest.mark.parametrize("expression", UNSAFE)
def test_a_template_that_reaches_for_an_unsafe_attribute_is_refused(load, expression):
    tokenizer = make_tokenizer("smollm2")
    tokenizer.chat_template += f"{{{{ {expression} }}}}"

    message = r"chat template cannot be used: access to attribute .* is unsafe.*data\.template"
    with pytest.raises(UserError, match=message):
        load(ROWS, backend=tokenizer)


def test_a_template_that_does_so_only_for_a_late_row_loses_that_row(load, log):
    tokenizer = make_tokenizer("smollm2")
    tokenizer.chat_template += f"{{{{ {UNSAFE[0]} if messages[0].content == 'Say 299.' }}}}"

    assert load(ROWS, backend=tokenizer).report.counts.skipped_by_template == 1
    assert "access to attribute '__class__' of 'list' object is unsafe" in log.text
