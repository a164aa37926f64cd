# The paper's network and loss, for 20 minutes of one core: half the sizes, smaller rollouts, and a higher rate.
extends: proofreading/paper
name: rlcorrector-small
model:
  init_args:
    window: 256
    pixels: 64
    agents: 8
    learning_rate: 0.0003
data:
  init_args:
    crop: 256
    errors: 6
    scenes: 16
    rollouts: 120
trainer:
  max_epochs: 10
