name: response-test
description: Constant power into a borehole until the fitted conductivity settles
rig: borehole

parameters:
  power: {default: 5.5 kW, description: 30 to 80 W for each metre}
  depth: 100 m
  radius: 0.075 m
  ground_capacity: {default: 2.3 MJ/(m3 K), description: estimated from the drilling log}
  tolerance: {default: 1 %, description: of the conductivity over the last quarter of the test}
  shortest: 48 h
  longest: 120 h
  recovery: {default: 0 h, description: logged with the pump on after the heat}
  conductivity: {default: 2.2 W/(m K), description: of the simulated ground}
  resistance: {default: 0.1 m K/W, description: of the simulated borehole}

steps:
  - phase:
      name: undisturbed
      steps:
        - set: {pump: on}
        - wait: {until: flow > 500, timeout: 2 min}
        - steady: {within: {t_in: 0.05 K, t_out: 0.05 K}, timeout: 6 h}
        - zero: {channels: [t_in, t_out], for: 10 min}
        - wait: 10 min        # these readings give the ground's temperature
  - phase:
      name: heating
      steps:
        - set: {contactor: on, duty: $power}
        - call:
            function: response_test.py:until_settled
            timeout: $longest + 1 h
  - set: {duty: off, contactor: off}
  - phase: {name: recovery, steps: [{wait: $recovery}]}

evaluate:
  - response-test:
      phase: heating
      stream: {inlet: t_in, outlet: t_out, flow: flow}
      <<: &site {depth: $depth, radius: $radius, ground_capacity: $ground_capacity}
      accuracy: {depth: 0.5 m, radius: 5 mm, ground_capacity: 20 %}
      warn_above: 15 %        # the estimate of the capacity alone leaves 8 % on the resistance

simulation:
  components:
    ground: {<<: *site, ground_conductivity: $conductivity, resistance: $resistance}
