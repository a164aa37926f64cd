# The paper's network and loss; give --model.role for each agent in turn. `paper-small` is sized for a laptop.
extends: proofreading/merger
name: rlcorrector
model:
  init_args:
    body: residual
    window: 512
    picks: 1
    algorithm: a2c
    warm_start: 0
    supervised_coeff: 0
    agents: 32
    epochs: 1
    minibatch: 256 # the whole rollout
    gae_lambda: 1
    policy_coeff: 1
    entropy_coeff: 0.01
    learning_rate: 0.00001
    anneal: false
data:
  init_args:
    crop: 512
    errors: 16
    automatic: 0 # its errors are all made on purpose, in single sections
    stacks: 0
trainer:
  accelerator: auto
  max_epochs: 1000
