"""`train.loss=token` against TRL's own update. test_equivalence.py has clusters and stages."""

import datasets
from trl import SFTConfig, SFTTrainer

from tests.support import reference, tiny
from tests.support.commands import sweep


def test_the_update_is_trls(model_dir, data_file, tmp_path):
    job = {"model.name": model_dir, "data.path": data_file, "data.holdout": 0}
    job |= {"selection.method": "full", "train.global_batch": 12, "train.micro_batch_tokens": 100}
    job |= {"train.loss": "token", "optimizer.name": "sgd", "optimizer.lr": 0.1, "zero.stage": 2}
    (run,) = sweep(2, {"token": {}}, job, tmp_path).values()

    tokenizer, model = tiny.make_tokenizer(), reference.load(model_dir)
    rows = [reference.tokens(tokenizer, tiny.ROWS[n]) for step in run.metrics for n in step["rows"]]
    data = datasets.Dataset.from_list([{"input_ids": ids, "labels": y} for ids, y in rows])
    settings = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3}
    settings |= {"learning_rate": 0.1, "optim": "sgd", "num_train_epochs": 1, "use_cpu": True}
    settings |= {"train_sampling_strategy": "sequential", "bf16": False, "report_to": "none"}
    start = reference.trainable(model)
    arguments = SFTConfig(tmp_path / "trl", save_strategy="no", **settings)
    SFTTrainer(model, arguments, train_dataset=data, processing_class=tokenizer).train()

    theirs, ours = reference.trainable(model), reference.trainable(reference.load_tuned(run))
    assert (ours - theirs).norm() < 1e-4 * (theirs - start).norm()
