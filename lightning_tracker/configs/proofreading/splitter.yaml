extends: proofreading/merger
name: splitter
model:
  init_args:
    role: splitter
data:
  init_args:
    errors: 12 # a patch holds far fewer cuts than contacts
    stacks: 0.15
