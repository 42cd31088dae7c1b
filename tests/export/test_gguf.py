"""A GGUF export, served by the real programs, behaves as the model does in transformers."""

import io
import json
import os
import shutil
import subprocess
import sys
from contextlib import redirect_stderr
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from huggingface_hub import ModelCard
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaTokenizer

from cluster_ds.export.gguf import programs
from tests.export.servers import llama_server, ollama, program
from tests.support import tiny
from tests.support.commands import CHECKOUT, in_process, sweep
from tests.support.extent import slow, some

gguf = pytest.importorskip("gguf", reason="The extra `gguf` is not installed.")
sentencepiece = pytest.importorskip("sentencepiece", reason="The extra `gguf` is not installed.")


SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
QUESTION, ANSWER = "Which way is the river?", "It is to the north."
# llama.cpp knows none of these names.
STOPS = ["<|over|>", "<|a|>", "<|b|>", "<|c|>", "<|d|>"]
TURNS = (
    "{% for m in messages %}<|turn|>{{ m.role }}\n{{ m.content | trim }}<|over|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|turn|>assistant\n{% endif %}"
)
THINKING = TURNS.replace("<|turn|>{{", "<|turn|>{{ 'ponder ' if enable_thinking }}{{")
TEMPLATES = {
    "with_bos": "{{ bos_token }}" + THINKING,
    "without_bos": TURNS,
    "own_text": '{{ .Prompt }} """\\ {% é\x1e\t{system}{instruction} ({instruction})\nA:\n',
}
CASES = some(
    "smollm2",
    "with_bos",
    "plain",
    of=["smollm2", *TEMPLATES, "plain", "alpaca", "magicoder", "none"],
)
CHATS = [
    [("user", QUESTION)],
    [("system", "Be brief."), ("user", " {{ 7 }} é 日本\n\n  x ")],
    [("user", "One?"), ("assistant", "Two. "), ("user", "3?"), ("assistant", "4"), ("user", "Go")],
    [("system", "Be brief."), ("user", "One?"), ("assistant", "Two."), ("user", "Three?")],
]
CHATS = [[{"role": role, "content": text} for role, text in chat] for chat in CHATS]


def save_sentencepiece_model(folder, architecture="llama", **settings):
    """Saves a base model as Llama 2 is published: with tokenizer.model, and a BOS on every text."""
    folder.mkdir(exist_ok=True)
    # Each word of the answer becomes one token, so that it is easy to learn whatever the page says.
    lines = (CHECKOUT / "docs/paper.md").read_text(encoding="utf-8").splitlines() + [ANSWER] * 99
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines),
        model_prefix=folder / "tokenizer",
        model_type="bpe",
        vocab_size=600,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        minloglevel=2,
    )
    tokenizer = LlamaTokenizer.from_pretrained(folder, add_bos_token=True)
    tokenizer.add_tokens(["<|turn|>", *STOPS], special_tokens=True)
    tokenizer.save_pretrained(folder)
    settings |= {"vocab_size": len(tokenizer), "bos_token_id": 1, "eos_token_id": 2}
    model = tiny.make_model(architecture, intermediate_size=64, **settings)
    model.generation_config.eos_token_id = [2, *tokenizer.convert_tokens_to_ids(STOPS[1:])]
    model.save_pretrained(folder)
    return folder


def download(folder, *files):
    """This process is offline, so another downloads SmolLM2's files."""
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    script = (
        "import sys, huggingface_hub as hub\n"
        "for name in sys.argv[3:]: hub.hf_hub_download(sys.argv[1], name, local_dir=sys.argv[2])"
    )
    names = ["tokenizer.json", "tokenizer_config.json", *files]
    command = [sys.executable, "-c", script, SMOLLM2, folder, *names]
    return subprocess.run(command, env=online, capture_output=True).returncode == 0


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Tiny models that have learnt to give one answer, and to stop."""
    for name in ("convert_hf_to_gguf.py", "llama-quantize", "llama-server"):
        program(name)
    folder = tmp_path_factory.mktemp("gguf")
    cases = {case: {"data.template": case} for case in CASES if case != "smollm2"}
    for case in cases.keys() & TEMPLATES:
        file = folder / f"{case}.{'txt' if case == 'own_text' else 'jinja'}"
        file.write_text(TEMPLATES[case], encoding="utf-8")
        cases[case] = {"data.template": file}
    cases["with_bos"]["data.chat_template_kwargs.enable_thinking"] = False
    if download(folder / "smollm2"):
        tiny.make_model(vocab_size=49152, eos_token_id=2).save_pretrained(folder / "smollm2")
        cases["smollm2"] = {"model.name": folder / "smollm2"}
    rows = [{"instruction": f"{QUESTION}{'?' * n}", "output": ANSWER} for n in range(12)]
    shared = {"model.name": save_sentencepiece_model(folder / "base")}
    shared |= {"data.path": tiny.write_rows(folder / "rows.jsonl", rows), "optimizer.lr": 0.02}
    shared |= {"selection.method": "random", "selection.budget": 1.0, "schedule.name": "constant"}
    shared |= {"train.global_batch": 2, "train.epochs": 5}
    return {case: run.folder for case, run in sweep(1, cases, shared, folder).items()}


def export(run, *keys):
    """Returns the command's error, or else what it logged."""
    with redirect_stderr(io.StringIO()) as said:
        error = in_process("export", "run=.", "format=gguf", *keys, cwd=run)
    assert not list(run.glob(".draft-*"))
    return error or said.getvalue()


@pytest.fixture(scope="module")
def exported(runs):
    @cache
    def exported(case):
        if case not in runs:
            pytest.skip("The Hugging Face hub cannot be reached, and SmolLM2's tokenizer is there.")
        said, folder = export(runs[case]), runs[case] / "export-gguf"
        assert folder.exists(), said
        return SimpleNamespace(folder=folder, said=said, **in_transformers(runs[case] / "model"))

    return exported


def in_transformers(folder):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    model = AutoModelForCausalLM.from_pretrained(folder, dtype="float32")
    prompts = [
        tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
        for chat in CHATS
    ]
    new = model.generate(torch.tensor(prompts[:1]), max_new_tokens=200, do_sample=False)
    return {
        "tokenizer": tokenizer,
        "prompts": prompts,
        "answer": tokenizer.decode(new[0, len(prompts[0]) : -1]),
        "length": new.shape[1] - len(prompts[0]),
        "stops": model.generation_config.eos_token_id,
    }


def assert_llama_server_agrees(folder, model):
    with llama_server(folder) as ask:
        for chat, prompt in zip(CHATS, model.prompts, strict=True):
            text = ask("/apply-template", messages=chat)["prompt"]
            assert ask("/tokenize", content=text, add_special=True)["tokens"] == prompt
        reply = ask("/v1/chat/completions", messages=CHATS[0], temperature=0, max_tokens=200)
    assert reply["choices"][0]["message"]["content"].strip() == model.answer.strip()
    assert reply["choices"][0]["finish_reason"] == "stop"
    assert reply["usage"]["prompt_tokens"] == len(model.prompts[0])
    assert reply["usage"]["completion_tokens"] == model.length


def tensor_types(folder):
    (file,) = folder.glob("*.gguf")
    return {t.tensor_type.name for t in gguf.GGUFReader(file).tensors if len(t.shape) > 1}


@pytest.fixture
def run(runs, tmp_path):
    """A run that the test may change."""
    ignored = shutil.ignore_patterns("export*")
    return shutil.copytree(runs["with_bos"], tmp_path / "run", ignore=ignored)


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("case", CASES)
def test_llama_server_has_the_trained_prompt_gives_the_greedy_answer_and_stops(exported, case):
    model = exported(case)

    assert model.answer.strip() == ANSWER
    assert_llama_server_agrees(model.folder, model)
    # `none` drops a space at the end of the question, which Ollama's template keeps.
    assert model.said.count("Warning") == model.said.count("Ollama's prompt") == (case == "none")


def test_llama_server_stops_at_tokens_whose_names_it_does_not_know(exported):
    model = exported("with_bos")
    assert set(model.tokenizer.convert_ids_to_tokens(model.stops)) == {"</s>", *STOPS}

    with llama_server(model.folder) as ask:
        for token in [*model.stops, model.tokenizer.convert_tokens_to_ids("<|turn|>")]:
            forced = {"logit_bias": {token: 100}, "temperature": 0, "max_tokens": 3}
            (choice,) = ask("/v1/chat/completions", messages=CHATS[0], **forced)["choices"]
            assert choice["finish_reason"] == ("stop" if token in model.stops else "length")


def test_the_folder_has_the_file_the_modelfile_and_the_card(exported):
    folder = exported("with_bos").folder
    card, modelfile = ModelCard.load(folder / "README.md"), (folder / "Modelfile").read_text()

    assert {path.name for path in folder.iterdir()} == {"model-F32.gguf", "Modelfile", "README.md"}
    assert tensor_types(folder) == {"F32"}
    assert card.data.library_name == "gguf" and "--model model-F32.gguf" in card.text
    assert modelfile.startswith("FROM ./model-F32.gguf\n")
    assert all(f'PARAMETER stop "{token}"\n' in modelfile for token in STOPS)


@pytest.mark.parametrize(
    ("key", "name", "stored"),
    [("quantization=Q8_0", "export-gguf-q8_0", "Q8_0"), ("dtype=bfloat16", "export-gguf", "BF16")],
)
def test_a_smaller_type_gives_the_same_answer(run, key, name, stored):
    assert "Warning" not in export(run, key)

    assert tensor_types(run / name) == {stored}
    assert_llama_server_agrees(run / name, SimpleNamespace(**in_transformers(run / "model")))


def test_what_llama_cpp_cannot_express_is_said_and_kept_in_the_card(run):
    stops = json.loads((run / "model/generation_config.json").read_text())["eos_token_id"]
    edit(run / "model/generation_config.json", eos_token_id=[*stops, 300, 301])
    # Without tokenizer.model, the converter has no scores for SentencePiece's pieces.
    (bare := run / "bare").mkdir()
    said = export(run, f"base={bare}", "dtype=float32")

    for text in (said, (run / "export-gguf/README.md").read_text()):
        assert "llama.cpp does not stop at" in text
        assert "llama-server's prompt is not the trained one for a single question" in text
        assert "Ollama may not stop at" in text


def test_a_file_that_would_be_another_model_is_refused(run):
    # llama.cpp has no sliding window for Qwen, and its converter passes over the setting.
    save_sentencepiece_model(run / "other", "qwen3")
    for name in ("config.json", "model.safetensors"):
        shutil.copy(run / "other" / name, run / "model")

    assert "away from those of transformers for this Qwen3ForCausalLM" in export(run)
    assert not (run / "export-gguf").exists()


def test_a_key_that_transformers_renames_reaches_the_converter(run):
    base = save_sentencepiece_model(run / "other", "mistral")
    script = run / "llama.cpp/convert_hf_to_gguf.py"
    script.parent.mkdir()
    script.write_text(
        "import sys, transformers\n"
        "config = transformers.AutoConfig.from_pretrained(sys.argv[1]).to_dict()\n"
        "is_quantised = 'quantization_config' in config\n"
        "raise KeyError(config['rotary_pct'], config['model_type'], is_quantised)"
    )
    edit(base / "config.json", rotary_pct=0.25, quantization_config={})

    assert "(0.25, 'llama', False)" in export(run, "llama_cpp=llama.cpp", f"base={base}")


@pytest.mark.parametrize("trust", [False, True])
def test_a_models_code_runs_only_if_it_is_trusted(run, tmp_path, monkeypatch, trust):
    """The stand-in for the converter does what the real one does for a dozen families."""
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "m"))
    monkeypatch.setattr(sys, "path", [*sys.path])
    (run / "model/own.py").write_text(
        "import transformers\nclass Own(transformers.LlamaTokenizer): pass\n"
    )
    edit(run / "model/tokenizer_config.json", auto_map={"AutoTokenizer": [None, "own.Own"]})
    (run / "convert_hf_to_gguf.py").write_text(
        "import sys, transformers\n"
        "raise KeyError(type(transformers.AutoTokenizer.from_pretrained(sys.argv[1], "
        "trust_remote_code=True)).__name__)"
    )
    said = export(run, "llama_cpp=.", f"trust_remote_code={trust}")

    assert ("KeyError: 'Own'" if trust else "KeyError: 'LlamaTokenizer'") in said


@pytest.fixture
def weightless(run):
    """A run on which any attempt to load the weights would fail in another way."""
    (run / "model/model.safetensors").unlink()
    yield run
    assert not list(run.glob("export*"))


def test_an_unknown_architecture_is_refused_by_name(weightless):
    tiny.make_model("roberta").config.save_pretrained(weightless / "model")

    assert "does not know the architecture RobertaForCausalLM" in export(weightless)


def test_an_unknown_tokenizer_is_refused_by_name(weightless):
    tiny.make_tokenizer().save_pretrained(weightless / "model")

    assert "refuses the tokenizer of this LlamaForCausalLM, a Token" in export(weightless)


@pytest.mark.parametrize("package", ["gguf", "sentencepiece"])
def test_a_missing_package_gets_its_install_command(weightless, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)

    assert export(weightless).endswith("-m pip install 'gguf>=0.19' sentencepiece")


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("quantization=q4", "is not a type of llama-quantize. The usual ones"),
        ("quantization=copy", "is not a type of llama-quantize"),
        ("quantization=IQ2_XS", "needs an importance matrix"),
        ("llama_cpp=absent", "is not a folder"),
        ("llama_cpp=model", "holds neither"),
    ],
)
def test_a_key_that_llama_cpp_cannot_follow_says_why(weightless, key, message):
    assert message in export(weightless, key)


@pytest.mark.parametrize(
    ("present", "message"),
    [
        ([], "convert_hf_to_gguf.py and llama-quantize, which cannot be found on PATH"),
        (["llama-quantize"], "bin comes without it"),
        (["convert_hf_to_gguf.py"], "llama.cpp's llama-quantize, which"),
    ],
)
def test_a_missing_program_gets_its_install_command(weightless, monkeypatch, present, message):
    (folder := weightless / "bin").mkdir()
    for name in present:
        (folder / name).symlink_to(program(name))
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setattr(programs, "OWN_COPY", weightless / "absent")
    said = export(weightless)

    assert message in said
    assert "micromamba create -y -p " in said
    # The command is the one that installs llama.cpp for these tests.
    assert said.splitlines()[1].split()[-1] in (CHECKOUT / ".ci/run").read_text()


@pytest.mark.parametrize("given", ["", "build", "build/bin"])
def test_a_checkout_and_its_build_find_each_other(tmp_path, given):
    for folder in ("gguf-py", "build/bin"):
        (tmp_path / folder).mkdir(parents=True)
    files = [tmp_path / "convert_hf_to_gguf.py", tmp_path / "build/bin/llama-quantize"]
    for file in files:
        file.touch()
    found = programs.LlamaCpp.find(str(tmp_path / given))

    assert [found.converter, found.quantize] == files


@pytest.fixture(scope="module")
def ollama_server(tmp_path_factory):
    with ollama(tmp_path_factory.mktemp("ollama")) as functions:
        yield functions


def assert_ollama_agrees(server, name, folder, model):
    create, ask = server
    create(name, folder)
    request = {"model": name, "stream": False, "options": {"num_predict": 200, "num_thread": 1}}
    for chat, prompt in zip(CHATS, model.prompts, strict=True):
        shown = ask("/api/chat", messages=chat, _debug_render_only=True, **request)
        text = shown["_debug_info"]["rendered_template"]
        wanted = model.tokenizer.apply_chat_template(
            chat, add_generation_prompt=True, tokenize=False
        )
        assert text in (wanted, wanted.removeprefix(model.tokenizer.bos_token))
        assert ask("/api/chat", messages=chat, **request)["prompt_eval_count"] == len(prompt)
    reply = ask("/api/chat", messages=CHATS[0], **request)
    assert reply["message"]["content"].strip() == model.answer.strip()
    assert reply["done_reason"] == "stop"


@slow
@pytest.mark.parametrize("case", [case for case in CASES if case != "none"])
def test_ollama_has_the_trained_prompt_gives_the_greedy_answer_and_stops(
    ollama_server, exported, case
):
    assert_ollama_agrees(ollama_server, case, exported(case).folder, exported(case))


@slow
def test_the_real_smollm2_with_an_adapter_answers_as_in_transformers(tmp_path, data_file, request):
    program("convert_hf_to_gguf.py")
    if not download(
        tmp_path / "base", "config.json", "generation_config.json", "model.safetensors"
    ):
        pytest.skip("The Hugging Face hub cannot be reached, and SmolLM2 is there.")
    settings = {"model.name": tmp_path / "base", "data.path": data_file, "peft.method": "lora"}
    settings |= {"selection.method": "random", "selection.budget": 0.3, "train.max_steps": 2}
    run = sweep(1, {"lora": {"train.global_batch": 2}}, settings, tmp_path)["lora"].folder
    assert "Warning" not in export(run, "dtype=float32")
    assert in_process("export", "run=.", "dtype=float32", cwd=run) is None
    model = SimpleNamespace(**in_transformers(run / "export"))

    assert_llama_server_agrees(run / "export-gguf", model)
    server = request.getfixturevalue("ollama_server")
    assert_ollama_agrees(server, "real", run / "export-gguf", model)
