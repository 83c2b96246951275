# Mains water in the gap between three touching tubes, which a closed loop keeps warm. To use it,
# write your own addresses and wiring. It has not met real hardware.
#
#   heater -> pump -> three tubes -> heater           mains -> valve -> flowmeter -> gap -> drain
name: tube-gap
description: Film coefficient in the gap between three tubes, with Pt100s on an NI 9217
cycle: 2 s
slowest: 5 min

devices:
  cards: {driver: daqmx, link: cDAQ1}
  io:
    driver: modbus
    link: tcp://192.0.2.40:502
    watchdog: {timeout: 10 s, register: holding 100, clears_outputs: true}
  guard:                      # a second module, so that no one failure leaves the heat on
    driver: modbus
    link: tcp://192.0.2.41:502
    watchdog: {timeout: 10 s, register: holding 100, clears_outputs: true}

channels:
  hot_in:
    device: cards
    input: cDAQ1Mod1/ai0
    <<: &pt100
      sensor: Pt100
      unit: degC
      range: [0, 100]
      accuracy: [pt100 class A, {limit: 0.35 K, shared: NI 9217}]
  hot_out: {device: cards, input: cDAQ1Mod1/ai1, <<: *pt100}
  cold_in: {device: cards, input: cDAQ1Mod1/ai2, <<: *pt100}
  cold_out: {device: cards, input: cDAQ1Mod1/ai3, <<: *pt100}
  flow:
    description: through the gap
    device: cards
    input: cDAQ1Mod2/ai0
    current_loop: [0, 40]
    unit: ml/s
    accuracy: {U: 1.5 %, k: 2}
  hot_flow: {device: cards, input: cDAQ1Mod2/ai1, current_loop: [0, 10], unit: l/min, accuracy: 3 %}
  timed_flow:
    description: from ten fills of a measuring cylinder
    manual: true
    unit: ml/s
    range: [0.5, 50]
    accuracy: {u: 1.5 %}
  flow_switch: {device: guard, register: discrete 0, description: closed above 2 l/min of hot water}

  hot_power: {formula: "heat_rate(hot_flow, hot_in, hot_out)", unit: W}
  rise: {formula: cold_out - cold_in, unit: K}

  contactor: {device: guard, register: coil 0, safe: off, description: feeds the heater}
  heater:
    description: 2 kW
    device: io
    register: holding 0
    <<: &percent {type: u16, scale: 0.01, unit: "%", limits: [0, 100], safe: 0}
    cut_off_by: contactor
  pump: {device: io, register: coil 0, safe: off, cools: heater}
  cooler: {device: io, register: coil 1, safe: off, excludes: heater, description: mains coil}
  valve: {device: io, register: holding 1, <<: *percent}

loops:
  hot:
    measure: hot_in
    drive: heater
    limits: [20, 55]
    gain: 12
    integral: 400 s
    weight: 0.6
    no_response: {then: trip}
  feed:
    {measure: flow, drive: valve, limits: [2, 25], gain: 0.8, integral: 8 s, no_response: {then: trip}}

interlocks:
  dry heater: {block: [heater, contactor], unless: hot_flow > 2 and flow_switch}
  hot flow lost: {trip: pump and (hot_flow < 2 or not flow_switch), for: 30 s}
  loop too hot: {trip: "max(hot_in, hot_out) > 62", for: 4 s}
  air in the cold line: {warn: valve > 5 and flow < 20 ml/s * valve, for: 2 min}
  # With a broken sensor, a sweep would otherwise time out point after point, and heat for days.
  cold outlet impossible:
    trip: cold_out < min(cold_in, hot_in) - 2 K or cold_out > max(cold_in, hot_in) + 2 K
    for: 10 min
  more heat than the heater has: {trip: pump and hot_power > 3 kW, for: 5 min}
  heating with the gap shut: {trip: contactor and valve < 1, for: 30 min}

shutdown:
  - set: {heater: 0, contactor: off, cooler: off}
  - wait: 20 s                # carries off the heat that is left in the element
  - set: {pump: off, valve: 0}

simulation:
  draw_errors: true
  unknowns:                   # rig learn fits these to a run
    heater_power: 2 kW
    loop_loss: 0.5 W/K
    full_flow: 30 ml/s
    film: 140 W/(m2 K)        # this fits the original rig within 0.7 K
  components:
    loop:
      type: heater
      volume: 3 l
      initial: 24 degC
      power: $heater_power * heater * contactor
      lag: 15 s
      loss: $loop_loss
      heat: cooler * 150 W/K * (mains.temperature - loop.temperature)
    circulator: {type: pump, flow: 5 l/min * pump, lag: 1 s}
    mains: {type: supply, temperature: 24.3 + 0.1 * sin(2 * pi * time / 2 h)}
    tap: {type: pump, flow: $full_flow * (1 + 0.01 * sin(2 * pi * time / 7 min))}
    tap_valve: {type: valve, position: valve, travel: 15 s}
    bundle:
      type: exchanger
      initial: 24 degC
      heat_capacity: {hot: 25 kJ/K, cold: 430 J/K}
      # The wall and the film.
      conductance: 1 / (1.92737e-3 K/W + 1 / ($film * 0.066303 m2))
  paths:
    - [loop, circulator, bundle.hot, loop]
    - [mains, tap, tap_valve, bundle.cold]
  sensors:
    hot_in: {reads: circulator.temperature, <<: &probe {lag: 3 s, noise: 0.013 K}}
    hot_out: {reads: bundle.hot.temperature, <<: *probe}
    cold_in: {reads: mains.temperature, <<: *probe}
    cold_out: {reads: bundle.cold.temperature, <<: *probe}
    flow: {reads: tap_valve.volume_flow, lag: 1 s, noise: 0.02 ml/s}
    hot_flow: {reads: circulator.volume_flow, lag: 1 s, noise: 0.02 l/min}
    flow_switch: {reads: hot_flow > 2 l/min}
  hazards:
    dry heating: {when: loop.drawn > 0 and hot_flow < 1 l/min, for: 20 s}
    scalding water: {when: loop.temperature > 75 degC}
