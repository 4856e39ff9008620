name: events
parts: # each seed of knife_edge is another problem
  - { problems: [knife_edge], methods: [gp], rtols: [1e-2], seeds: 100 }
