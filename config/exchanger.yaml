# A water-to-air rig for plate-and-bar cores. To use it, write your own addresses under 'devices'
# and your own wiring under 'channels'. It has not met real hardware.
#
#   tank -> pump -> flowmeter -> core -> tank         room -> preheater -> fan -> core -> mixer
name: exchanger
description: Cross-flow core between 80 degC water and preheated air
cycle: 2 s
slowest: 4 min

devices:
  cards: {driver: daqmx, link: cDAQ1}
  io:                         # the two power controllers
    driver: modbus
    link: tcp://192.0.2.20:502
    watchdog: {timeout: 8 s, register: holding 100, clears_outputs: true}
  guard:                      # a second module, so that no one failure leaves the heat on
    driver: modbus
    link: tcp://192.0.2.21:502
    watchdog: {timeout: 8 s, register: holding 100, clears_outputs: true}
  pump_drive: {profile: abb-acs355, link: "rtu+tcp://192.0.2.22:4196"}
  fan_drive: {profile: abb-acs355, link: "rtu+tcp://192.0.2.23:4196"}

channels:
  water_in:
    device: cards
    input: cDAQ1Mod1/ai0
    <<: &thermocouple {sensor: K, unit: degC, range: [0, 120], accuracy: [0.3 K, 0.2 %]}
  water_out: {device: cards, input: cDAQ1Mod1/ai1, <<: *thermocouple}
  t_tank: {device: cards, input: cDAQ1Mod1/ai2, <<: *thermocouple}
  air_in: {device: cards, input: cDAQ1Mod1/ai3, <<: *thermocouple}
  air_out:
    description: a grid across the outlet
    device: cards
    inputs: cDAQ1Mod1/ai4:11
    <<: *thermocouple
  water_flow:
    description: turbine meter before the core
    device: cards
    input: cDAQ1Mod2/ai0
    current_loop: [0, 80]
    unit: l/min
    accuracy: 0.5 %
  air_flow:
    description: orifice before the core
    device: cards
    input: cDAQ1Mod2/ai1
    current_loop: [0, 4000]
    unit: m3/h
    accuracy: {U: 2 %, k: 2}
  water_loss: {device: cards, input: cDAQ1Mod2/ai2, current_loop: [0, 5000], unit: Pa, accuracy: 12 Pa}
  air_loss: {device: cards, input: cDAQ1Mod2/ai3, current_loop: [0, 200], unit: Pa, accuracy: 1 Pa}
  water_switch: {device: guard, register: discrete 0, description: closed above 10 l/min}
  air_switch: {device: guard, register: discrete 1, description: closed above 500 m3/h}

  air_mean: {formula: mean(air_out), unit: degC}
  air_spread: {formula: spread(air_out), unit: K}
  water_duty: {formula: "heat_rate(water_flow, water_in, water_out)", unit: kW}
  air_duty:
    description: of dry air at 25 degC and 100 kPa
    formula: heat_rate(air_flow, air_mean, air_in, 1007 J/(kg K), 1.169 kg/m3)
    unit: kW

  heater_contactor: {device: guard, register: coil 0, safe: off}
  preheater_contactor: {device: guard, register: coil 1, safe: off}
  heater:
    description: 40 kW in the tank
    device: io
    register: holding 0
    <<: &power {type: u16, scale: 0.01, unit: "%", limits: [0, 100], safe: 0}
    cut_off_by: heater_contactor
  preheater:
    description: 6 kW in the duct
    device: io
    register: holding 1
    <<: *power
    cut_off_by: preheater_contactor
  chiller: {device: io, register: coil 0, safe: off, excludes: heater}
  pump: {device: pump_drive, point: run, safe: off, cools: heater}
  pump_speed: {device: pump_drive, point: reference, limits: [0, 100], safe: 0, cools: heater}
  fan: {device: fan_drive, point: run, safe: off, cools: preheater}
  fan_speed: {device: fan_drive, point: reference, limits: [0, 100], safe: 0, cools: preheater}

loops:
  hot:
    measure: water_in
    drive: heater
    limits: [20, 80]          # the rig allows no more
    gain: 25
    integral: 320 s
    weight: 0                 # the tank cools too slowly to forgive an overshoot
    feed_forward: water_duty / 0.4 kW
    no_response: &trip {then: trip}
  # Much air can ask more of the preheater than it has. That costs a point, and is no fault.
  preheat: {measure: air_in, drive: preheater, limits: [15, 35], gain: 7, integral: 45 s}
  water:
    measure: water_flow
    drive: pump_speed
    limits: [20, 55]
    output_limits: [25, 100]  # so that a faulty meter cannot stop the flow
    gain: 0.3
    integral: 6 s
    no_response: *trip
  air:
    measure: air_flow
    drive: fan_speed
    limits: [1000, 2800]
    output_limits: [25, 100]
    gain: 0.003
    integral: 6 s
    no_response: *trip

interlocks:
  dry heater: {block: [heater, heater_contactor], unless: water_flow > 10 and water_switch}
  still air: {block: [preheater, preheater_contactor], unless: air_flow > 500 and air_switch}
  water flow lost: {trip: pump and (water_flow < 10 or not water_switch), for: 30 s}
  air flow lost: {trip: fan and (air_flow < 500 or not air_switch), for: 30 s}
  water too hot: {trip: "max(water_in, t_tank) > 85", for: 4 s}
  air too hot: {trip: fan and air_in > 50, for: 10 s}
  air in the core:
    warn: pump and abs(water_flow - water) > 3
    for: 2 min
  # With a broken sensor, a sweep would otherwise time out point after point, and heat for a day.
  air grid uneven: {trip: air_spread > 15 K, for: 2 min}
  air stays cold: {trip: preheater > 95 and air_in < 23, for: 10 min}
  duty impossible: {trip: pump and (water_duty < -10 kW or water_duty > 60 kW), for: 5 min}
  more water than the pump gives: {trip: pump and water_flow > 80 l/min * pump_speed, for: 2 min}
  more air than the fan gives: {trip: fan and air_flow > 4000 m3/h * fan_speed, for: 2 min}

shutdown:
  - set: {heater: 0, preheater: 0, heater_contactor: off, preheater_contactor: off, chiller: off}
  - wait: 60 s                # carries off the heat that is left in the elements
  - set: {pump: off, pump_speed: 0, fan: off, fan_speed: 0}

simulation:
  draw_errors: true
  unknowns:                   # rig learn fits these to a run
    heater_power: 40 kW
    tank_volume: 200 l
    duct_volume: 3 m3
    full_water_flow: 65 l/min
    full_air_flow: 3200 m3/h
  components:
    tank:
      type: heater
      volume: $tank_volume
      initial: 21 degC
      power: $heater_power * heater * heater_contactor
      lag: 20 s
      loss: 8 W/K
      ambient: 21 degC
      heat: chiller * 500 W/K * (12 degC - tank.temperature)
    circulator: {type: pump, flow: $full_water_flow * pump_speed * pump, lag: 2 s}
    room:
      type: supply
      temperature: 21 + sin(2 * pi * time / 6 h)
      fluid: &air {name: air, pressure: 100 kPa}
    duct:                     # its volume stands for the mass of the walls too
      type: heater
      fluid: *air
      volume: $duct_volume
      initial: 21 degC
      power: 6 kW * preheater * preheater_contactor
      lag: 20 s
    blower: {type: pump, flow: $full_air_flow * fan_speed * fan, lag: 4 s}
    core:                     # the plain core, with the laws fitted in D. Buben's thesis (2020)
      type: plate-bar-core
      initial: 21 degC
      heat_capacity: {hot: 10 kJ/K, cold: 8 kJ/K}
      fin_law: {coefficient: 24.01 W/(m2 K), exponent: 0.9721}
      fin_loss: {coefficient: 7.7243 Pa, exponent: 1.5218}
      channel_loss: {coefficient: 119597 Pa, exponent: 2.2125}
      core:
        channels: 41
        length: 482 mm
        depth: 65 mm
        module_pitch: 11.4 mm
        sheet: 0.53 mm
        passages: 2
        passage_width: 25 mm
        passage_height: 2.5 mm
        duct_nusselt: 6.82
        free_area: 0.152734 m2
        fin_height: 7.8 mm
        fin_thickness: 0.15 mm
        fin_pitch: 2.4 mm
        waves: 101
        wave_length: 18.36 mm
        louvre_length: 5.3 mm
        louvre_pitch: 1.2 mm
        louvre_angle: 31 deg
  paths:
    - [tank, circulator, core.hot, tank]
    - [room, duct, blower, core.cold]
  signals:
    rise: {follows: core.cold.temperature - blower.temperature, unit: K}
  sensors:
    t_tank: {reads: tank.temperature, <<: &wet {lag: 3 s, noise: 0.05 K}}
    water_in: {reads: circulator.temperature, <<: *wet}
    water_out: {reads: core.hot.temperature, <<: *wet}
    air_in: {reads: blower.temperature, <<: &dry {lag: 20 s, noise: 0.05 K}}
    # The air leaves warmest at the water's inlet.
    air_out_1: {reads: core.cold.temperature + 0.08 * rise, <<: *dry}
    air_out_2: {reads: core.cold.temperature + 0.06 * rise, <<: *dry}
    air_out_3: {reads: core.cold.temperature + 0.03 * rise, <<: *dry}
    air_out_4: {reads: core.cold.temperature + 0.01 * rise, <<: *dry}
    air_out_5: {reads: core.cold.temperature - 0.01 * rise, <<: *dry}
    air_out_6: {reads: core.cold.temperature - 0.03 * rise, <<: *dry}
    air_out_7: {reads: core.cold.temperature - 0.06 * rise, <<: *dry}
    air_out_8: {reads: core.cold.temperature - 0.08 * rise, <<: *dry}
    water_flow: {reads: circulator.volume_flow, lag: 1 s, noise: 0.15 l/min}
    air_flow: {reads: blower.volume_flow, lag: 2 s, noise: 30 m3/h}
    water_loss: {reads: core.channel_loss, lag: 2 s, noise: 8 Pa}
    air_loss: {reads: core.fin_loss, lag: 2 s, noise: 0.5 Pa}
    water_switch: {reads: water_flow > 10 l/min}
    air_switch: {reads: air_flow > 500 m3/h}
  hazards:
    water near boiling: {when: tank.temperature > 90 degC}
    heating without flow: {when: tank.drawn > 0 and water_flow < 5 l/min, for: 20 s}
    preheating without air: {when: duct.drawn > 0 and air_flow < 200 m3/h, for: 15 s}
    duct too hot: {when: duct.temperature > 90 degC}
