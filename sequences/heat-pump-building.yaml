name: heat-pump-building
description: Heat pump and tank against an emulated building, with thermostat and back-up heater
rig: heat-pump

parameters:
  weather:
    default: heat-pump-weather.csv
    description: a table of time, t_air and gains; the bundled one is synthetic
  start: {default: 0 h, description: in the weather table}
  duration: 4 d
  loss: {default: 375 W/K, description: of the building}
  capacity: {default: 40 MJ/K, description: of the building}
  volume: {default: 300 l, description: of the simulated tank}

models:
  house:
    table: $weather
    start: $start
    component: {outdoor: house.t_air, gains: house.gains, loss: $loss, capacity: $capacity}

steps:
  - set: {pump: on, chamber: on, mains_valve: on}
  - track: {air: house.outdoor}
  - wait: {until: flow > 1.5 m3/h and abs(t_air - air) < 0.5 K, timeout: 2 h}
  - phase:
      name: heating
      steps:
        - set: {load_pump: 50 %, contactor: on, thermostat: on, backup: on}
        - track: {conditioning: house.outlet}
        - wait: $duration

evaluate:
  - heat-pump:
      phase: heating
      stream: {inlet: t_in, outlet: t_out, flow: flow}
      electric_power: power
      backup_power: backup_power
      source: t_air
      running: compressor

simulation:
  components:
    tank: {volume: $volume}
