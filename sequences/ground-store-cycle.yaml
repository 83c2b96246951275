name: ground-store-cycle
description: Charge, hold and discharge an emulated seasonal store, accelerated
rig: ground-store

parameters:                   # powers and times are the store's, not the rig's
  charge_power: 20 kW
  charge_time: 120 d
  hold_time: 60 d
  discharge_power: 20 kW
  cycles: 1
  scale: {default: 10, description: how many such rigs the store serves}
  acceleration: 100
  hold_acceleration: {default: 2000, description: the rig has nothing to follow meanwhile}
  ground_temperature: 5 degC
  ground_conductivity: 1 W/(m K)
  ground_capacity: 1.36 MJ/(m3 K)

steps:
  - phase:
      name: conditioning
      steps:
        - set: {pump: on}
        - wait: {until: flow > 300, timeout: 2 min}
        - set: {contactor: on}
        - track: {back: store.coil.outlet}
        - steady: {within: {t_return: 0.05 K, t_supply: 0.05 K}, timeout: 2 h}
        - zero: {channels: [t_supply, t_return], for: 10 min}
  - repeat:
      times: $cycles
      steps:
        - phase:
            name: charge
            steps:
              - set: {duty: $charge_power / $scale}
              - wait: $charge_time / $acceleration
        # The model's time stands still between the phases, while the rig stops and starts.
        - set: {duty: off}
        - wait: 3 min
        - set: {back: off, contactor: off}
        - set: {pump: off}
        - phase: {name: hold, steps: [{wait: $hold_time / $hold_acceleration}]}
        - set: {pump: on}
        - wait: {until: flow > 300, timeout: 2 min}
        - set: {contactor: on}
        - track: {back: store.coil.outlet}
        - wait: {until: abs(t_supply - back) < 0.1 K, for: 2 min, timeout: 1 h}
        - phase:
            name: discharge
            steps:
              - set: {duty: -$discharge_power / $scale}
              - wait:
                  until: store.temperature <= $ground_temperature or store.coil.outlet < -1 degC
                  timeout: 1.5 * $charge_time * ($charge_power / $discharge_power) / $acceleration
        - set: {duty: off}

models:
  store:
    scale: $scale
    acceleration: $acceleration if pump else $hold_acceleration
    component:
      ground_temperature: $ground_temperature
      ground_conductivity: $ground_conductivity
      ground_capacity: $ground_capacity

evaluate:
  - storage:
      stream:
        inlet: t_supply
        outlet: t_return
        flow: store_flow
        fluid: {density: 1052 kg/m3, heat_capacity: 3.78 kJ/(kg K)}
      scale: $scale
      clock: store.time
      longest_gap: 1 d        # of the model's time, which takes long strides in the hold
      temperatures: store.mean_temperature
      ambient: $ground_temperature
      heat_capacity: 20.366 GJ/K + 4594.6 m3 * $ground_capacity    # water and wall, and the rings
