# The paper's network and loss, for 20 minutes of one core: on smaller crops, and at a rate that shows in that time.
extends: proofreading/paper
name: rlcorrector-small
model:
  init_args:
    learning_rate: 0.0003
data:
  init_args:
    crop: 256
    errors: 6
    scenes: 24
    rollouts: 40
trainer:
  max_epochs: 12
