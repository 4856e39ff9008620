name: honesty
parts:
  - problems: [zermelo, hypersonic, hodgkin_huxley, glide, reentry, blowdown, glider]
    methods: [gp]
    rtols: [1e-2, 1e-3]
    seeds: 10
  - { problems: [reactor, battery, fermenter, brake, predator], methods: [gp], rtols: [1e-2, 1e-3, 1e-4], seeds: 10 }
  - { problems: [glide], methods: [gp], rtols: [1e-4], seeds: 5 }
  - { problems: [explosion], methods: [gp], rtols: [1e-2], seeds: 10 }
