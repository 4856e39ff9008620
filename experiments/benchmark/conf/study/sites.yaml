name: sites
parts:
  - { problems: [tube, pipe], methods: [gp], rtols: [1e-3], seeds: 10 }
  - { problems: [tube, pipe], methods: [direct, table], rtols: [1e-3], seeds: 1, budget: 400 }
  - { problems: [reentry_two_terms, reentry_merged], methods: [gp], rtols: [1e-3], seeds: 10 }
  - { problems: [reentry_dear_drag, reentry_dear_air], methods: [gp], rtols: [1e-3], seeds: 3 }
  - { problems: [tube_500], methods: [gp], rtols: [1e-3], seeds: 10, first_seed: 100 }
