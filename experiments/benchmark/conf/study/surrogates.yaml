name: surrogates
parts:
  - { problems: &four [zermelo, hypersonic, hodgkin_huxley, glide], methods: [gp, polynomial], rtols: [1e-3], seeds: 5 }
  - { problems: *four, methods: [gp, neural], rtols: [1e-2], seeds: 5 }
  - { problems: [glide], methods: [corrected], rtols: [1e-3], seeds: 5 }
  - { problems: [zermelo], methods: [polynomial], rtols: [1e-7], seeds: 5 }
