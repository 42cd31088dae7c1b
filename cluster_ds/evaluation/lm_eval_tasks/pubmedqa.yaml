# This is the harness's own task, apart from where its data comes from.
task: pubmedqa
custom_dataset: !function cluster_ds.evaluation.lm_eval_tasks.pubmedqa.load_splits
output_type: multiple_choice
training_split: train
validation_split: validation
test_split: test
doc_to_text: !function lm_eval.tasks.pubmedqa.preprocess_pubmedqa.doc_to_text
doc_to_target: final_decision
doc_to_choice: ["yes", "no", "maybe"]
metric_list:
  - {metric: acc, aggregation: mean, higher_is_better: true}
metadata:
  version: 1.0
