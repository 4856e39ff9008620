# explosion is left out: its solver is rough at 0.2%, so an error of 1e-4 has no meaning there.
name: peers
parts:
  - problems: &all [glide, reentry, glider, blowdown, zermelo, hypersonic, hodgkin_huxley]
    methods: [gp]
    rtols: [1e-3]
    seeds: 5
  - { problems: *all, methods: [density, variance, space_filling], rtols: [1e-3], seeds: 5, budget: 40 }
  - { problems: *all, methods: [direct, smt], rtols: [1e-4], seeds: 5, budget: 300 }
  - { problems: *all, methods: [botorch], rtols: [1e-4], seeds: 5, budget: 200 }
