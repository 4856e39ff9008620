name: awkward_cells
parts:
  - { problems: [awkward_cells], methods: [gp], rtols: [1e-2], seeds: 30 }
