# The first of the four agents of the bundled `proofreader`; docs/proofreading.md has all four commands.
name: merger
seed_everything: 0
model:
  class_path: lightning_tracker.em.proofreading.training.Corrector
  init_args:
    role: merger
    agents: 64
    rollout_steps: 8
    epochs: 2
    minibatch: 64
    gamma: 0.9
    policy_coeff: 0.3
    learning_rate: 0.008
data:
  class_path: lightning_tracker.em.proofreading.training.FaultySections
trainer:
  max_epochs: 8
  accelerator: cpu # the episodes run in NumPy, and the networks are tiny
  devices: 1
