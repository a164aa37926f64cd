extends: paper/si
name: paper-si-w
data:
  init_args:
    structure:
      init_args: {condition: SI-W}
