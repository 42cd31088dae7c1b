"""Copies, leaks and conflicts. All of them are planted."""

import pytest

from tests.audit.rows import audit, descriptions, flagged, tickets

ROWS, TEST = tickets(300), tickets(60, seed=1)
VARIANTS = {
    "case": str.upper,
    "punctuation": lambda text: text.replace("?", " ..."),
    "greeting": lambda text: f"Hi, {text} Thanks!",
    "typo": lambda text: text[:20] + text[21:],
    "swap": lambda text: text[:1] + text[2] + text[1] + text[3:],
    "lost word": lambda text: " ".join(text.split()[:3] + text.split()[4:]),
}


def others(result, kind):
    return {each.row: each.other_row for each in result.findings if each.kind == kind}


@pytest.mark.parametrize("system", ["", "Route this ticket to the one team that suits it. " * 9])
@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_of_a_row_names_that_row(name, system):
    variants = [(VARIANTS[name](prompt), answer) for prompt, answer in ROWS[:20] + TEST[:20]]
    rows, test = ([(system + p, a) for p, a in each] for each in (ROWS + variants, TEST))
    result = audit(rows, test)

    assert others(result, "copy") == {300 + n: n for n in range(20)}
    assert others(result, "leak") == {320 + n: n for n in range(20)}
    assert bool(flagged(result, "copy", safe=True)) == (name == "case")


def test_a_row_that_only_resembles_a_randomly_held_out_one_is_not_dropped():
    rows = [*ROWS, TEST[0], (f"Hi, {TEST[1][0]}", TEST[1][1])]

    assert flagged(audit(rows, eval_rows=TEST), "leak", safe=True) == {300, 301}
    result = audit(rows, held_out=TEST)
    assert others(result, "leak") == {300: 302, 301: 303}
    assert flagged(result, "leak", safe=True) == {300}


def test_a_pool_is_not_dropped_for_being_its_own_held_out_file():
    result = audit(ROWS, ROWS)

    assert len(flagged(result, "leak")) == 300 and not flagged(result, safe=True)


def test_a_test_question_with_another_answer_leaks():
    rows, test = descriptions(100), descriptions(10, seed=1)
    rows.append((test[4][0], "Here is another way to put it."))

    assert others(audit(rows, test), "leak") == {100: 4}


def test_prompts_that_have_several_answers_by_design_neither_leak_nor_conflict():
    rows = [(prompt, f"{lead} {a}") for prompt, a in descriptions(60) for lead in ("So:", "Well,")]
    rows += [(prompt, "It is a long way from here to there.") for prompt, _ in rows[:4]]
    result = audit(rows, [(prompt, "A quite different answer is given.") for prompt, _ in rows[:9]])

    assert not flagged(result, "leak", "conflict")
    assert "several answers" in result.notes["leak"] and "not judged" in result.notes["conflict"]


def test_both_sides_of_a_conflict_are_shown_and_only_the_wrong_one_is_dropped():
    wrong = next(answer for _, answer in ROWS if answer != ROWS[5][1])
    result = audit([*ROWS, (ROWS[5][0], wrong)])
    assert others(result, "conflict") == {5: 300, 300: 5}
    assert flagged(result, safe=True) <= {300}

    result = audit([*ROWS, (ROWS[5][0], wrong), ROWS[5], ROWS[5]])
    assert flagged(result, "conflict", safe=True) == flagged(result, "conflict") == {300}


def test_another_number_is_no_typo():
    prompt, answer = TEST[0]

    assert not flagged(audit([*ROWS, (f"{prompt} 57", answer)], [(f"{prompt} 87", answer)]), "leak")


def test_without_held_out_rows_the_audit_says_that_it_cannot_look_for_leaks():
    assert "not checked" in audit(ROWS).notes["leak"]
