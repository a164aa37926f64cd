# The second stage of the bundled `membranes`, on wider crops. Give it the first stage's model.pt as --weights.
extends: membranes
name: membranes-wide
model:
  init_args:
    learning_rate: 0.003
data:
  init_args:
    crop: 192
    batch_size: 6
    simulated: 0.3
    smeared: true
trainer:
  max_epochs: 18
