"""The method in plain PyTorch, one row at a time. Nothing here comes from cluster_ds."""

import math
import tempfile

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import (
    Adafactor,
    AutoModelForCausalLM,
    AutoTokenizer,
    BitsAndBytesConfig,
    Trainer,
    TrainingArguments,
)


def tokens(tokenizer, row, on_prompt=False):
    """Returns a row's input ids and labels."""
    prompt = f"### Instruction:\n{row['instruction']}\n\n"
    if row.get("input"):
        prompt += f"### Input:\n{row['input']}\n\n"
    prompt_ids = tokenizer(prompt + "### Response:\n").input_ids
    response = [
        *tokenizer(row["output"], add_special_tokens=False).input_ids,
        tokenizer.eos_token_id,
    ]
    untrained = 1 if on_prompt else len(prompt_ids)
    return prompt_ids + response, [-100] * untrained + prompt_ids[untrained:] + response


def responses(tokenizer, row, on_prompt=False):
    return sum(label != -100 for label in tokens(tokenizer, row, on_prompt)[1])


def row_loss(model, input_ids, labels):
    input_ids, labels = (torch.as_tensor(ids).long()[None] for ids in (input_ids, labels))
    return model(input_ids=input_ids, labels=labels, use_cache=False).loss


def router_loss(model, input_ids):
    """Returns transformers' load-balancing loss for one sequence."""
    ids = torch.as_tensor(input_ids).long()[None]
    return model(input_ids=ids, use_cache=False, output_router_logits=True).aux_loss


@torch.no_grad()
def embedding(model, input_ids, labels):
    output = model(torch.as_tensor(input_ids).long()[None], output_hidden_states=True)
    hidden, probabilities = output.hidden_states[-1][0], output.logits[0].softmax(-1)
    terms = [
        (probabilities[position - 1, label] - 1) * hidden[position - 1]
        for position, label in enumerate(labels)
        if label != -100
    ]
    mean = torch.stack(terms).mean(0)
    return (mean / mean.norm()).numpy()


def load(folder):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)


def load_base(config, name=None):
    name = name or config.model.name
    if config.peft.method != "qlora":
        return load(name)
    four_bits = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    model = AutoModelForCausalLM.from_pretrained(name, quantization_config=four_bits)
    return model.train()  # or bitsandbytes may repack it for inference


def load_tuned(run, base=None):
    """Loads a run's saved model with plain transformers or peft."""
    if run.config.peft.method != "none":
        base = load_base(run.config, base)
        return PeftModel.from_pretrained(base, run.folder / "model", is_trainable=True)
    return load(run.folder / "model")


@torch.no_grad()
def greedy(model, input_ids, stops, limit):
    """Returns the likeliest tokens before one of `stops`, and whether it reached one in time."""
    new = []
    while len(new) < limit:
        token = model(torch.tensor([[*input_ids, *new]])).logits[0, -1].argmax().item()
        if token in stops:
            return new, True
        new.append(token)
    return new, False


def trainable(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


def learning_rate(config, done, steps):
    warmup = config.schedule.warmup
    warmup = warmup if warmup >= 1 else math.ceil(warmup * steps)
    if done < warmup:
        return config.optimizer.lr * done / warmup
    elapsed = (done - warmup) / (steps - warmup)
    shapes = {"constant": 1, "linear": 1 - elapsed, "cosine": (1 + math.cos(math.pi * elapsed)) / 2}
    floor = config.schedule.get("min_lr_ratio", 0)
    return config.optimizer.lr * (floor + (1 - floor) * shapes[config.schedule.name])


class Replay:
    """Repeats a run's training from its config, each step's rows and their clusters."""

    def __init__(self, run, rows, steps=None, loss=None, model=None):
        """`loss(model, tokenizer, row)` is for rows that are not Alpaca's.

        `model` replaces the run's base, and already has any adapter.
        """
        config = run.config
        on_prompt = config.data.get("train_on_prompt", False)
        loss = loss or (lambda model, t, row: row_loss(model, *tokens(t, row, on_prompt)))
        tokenizer = AutoTokenizer.from_pretrained(
            run.folder / "model" if model else config.model.name
        )
        is_fresh, model = model is None, model or load_base(config)
        if is_fresh and config.peft.method != "none":
            torch.manual_seed(config.seed)
            targets = list(config.peft.target_modules or []) or "all-linear"
            lora = LoraConfig(r=config.peft.r, lora_alpha=config.peft.alpha, target_modules=targets)
            lora.use_dora = config.peft.method == "dora"
            lora.use_rslora = config.peft.get("use_rslora", False)
            lora.modules_to_save = list(config.peft.get("modules_to_save") or []) or None
            model = get_peft_model(model, lora)
        parameters = [p for p in model.parameters() if p.requires_grad]
        optimizer = self._optimizer(model, parameters, config.optimizer)
        cluster_of = dict(zip(run.rows["row"], run.rows["cluster"], strict=True))
        cluster_of = {row: cluster for row, cluster in cluster_of.items() if cluster >= 0}
        k, n = len(set(cluster_of.values())), len(cluster_of)

        start, self.losses, self.norms, self.rates = trainable(model), [], [], []
        coefficient, self.router_losses = config.train.get("router_loss", 0), []
        for done, step in enumerate(run.metrics):
            objective = balancing = 0
            is_balanced = config.selection.method == "balanced"
            for cluster in range(k):
                size = run.rows["cluster"].count(cluster)
                weight = size * k / n if config.selection.weighting and not is_balanced else 1
                drawn = [row for row in step["rows"] if cluster_of[row] == cluster]
                for row in drawn:
                    share = 1 / (len(step["rows"]) if is_balanced else k * len(drawn))
                    if count := {"token": int, "sqrt": math.sqrt}.get(config.train.get("loss")):
                        counts = {
                            n: count(responses(tokenizer, rows[n], on_prompt)) for n in step["rows"]
                        }
                        share = counts[row] / sum(map(counts.get, step["rows"]))
                    objective = objective + weight * share * loss(model, tokenizer, rows[row])
                    if coefficient:
                        input_ids, _ = tokens(tokenizer, rows[row])
                        balancing = balancing + weight * share * router_loss(model, input_ids)
            (objective + coefficient * balancing).backward()
            self.router_losses.append(torch.as_tensor(balancing).item())
            norm = torch.nn.utils.clip_grad_norm_(
                parameters, config.train.max_grad_norm or math.inf
            )
            rate = learning_rate(config, done, steps or len(run.metrics))
            for group in optimizer.param_groups:
                group["lr"] = rate
            optimizer.step()
            optimizer.zero_grad()
            self.losses.append(objective.item())
            self.norms.append(norm.item())
            self.rates.append(rate)

        self.model, end = model, trainable(model)
        # The distance of the run's weights from the replay's, as a share of the whole update.
        self.error = (
            (trainable(load_tuned(run, model.name_or_path)) - end).norm() / (end - start).norm()
        ).item()

    @staticmethod
    def _optimizer(model, parameters, config):
        if config.name == "sgd":
            return torch.optim.SGD(parameters, lr=1)
        if config.name == "adamw_8bit":
            arguments = TrainingArguments(
                optim="adamw_8bit",
                weight_decay=config.weight_decay,
                adam_epsilon=config.eps,
                use_cpu=True,
                output_dir=tempfile.gettempdir(),
            )
            return Trainer(model, arguments).create_optimizer()
        groups = [
            {"params": [p], "weight_decay": config.weight_decay if p.dim() > 1 else 0}
            for p in parameters
        ]
        if config.name == "adafactor":
            return Adafactor(groups, lr=1, relative_step=False, scale_parameter=False)
        return torch.optim.AdamW(groups, betas=(config.beta1, config.beta2), eps=config.eps)


def distinct_prefixes(sequences):
    """Returns the number of nodes in the sequences' trie."""
    return len({tuple(ids[: end + 1]) for ids in map(list, sequences) for end in range(len(ids))})
