name: awkward
parts: # each seed is another problem
  - { problems: [awkward], methods: [gp], rtols: [1e-2], seeds: 250 }
  - { problems: [awkward], methods: [gp], rtols: [1e-3], seeds: 250, first_seed: 1000 }
