"""`cluster-ds convert`: turns the config file of Axolotl or LLaMA-Factory into one of ours."""
