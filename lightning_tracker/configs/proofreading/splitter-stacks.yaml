# The splitter's second stage, with more stacks. Give it the first stage's model.pt as --weights.
extends: proofreading/splitter
name: splitter-stacks
seed_everything: 1
model:
  init_args:
    warm_start: 0
    learning_rate: 0.003
data:
  init_args:
    scenes: 36
    stacks: 0.3
trainer:
  max_epochs: 4
