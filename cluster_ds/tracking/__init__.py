"""Everything that talks to wandb."""
