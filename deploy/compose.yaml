# In this folder: cp env.example .env, choose the passwords, then docker compose up --build -d
# Every port is published on loopback only.

# To keep volumes that are named deploy_…, put COMPOSE_PROJECT_NAME=deploy in .env.
name: streaming-mpm

services:
  mpm:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    env_file: .env
    environment:
      MPM_BROKER: mqtt://mosquitto:1883
      MPM_USERNAME: mpm-service
      MPM_ALLOWED_HOST: mpm,${MPM_ALLOWED_HOST:-} # Prometheus scrapes it as mpm.
      FEED_LOGINS: ""
      GRAFANA_PASSWORD: ""
    ports: ["127.0.0.1:9464:9464"]
    volumes: ["state:/var/lib/streaming-mpm"]
    depends_on: [mosquitto]
    cap_drop: [ALL]
    stop_grace_period: 40s # Keep this above MPM_SHUTDOWN_TIMEOUT.
    restart: unless-stopped

  mosquitto:
    image: eclipse-mosquitto:2.0
    user: mosquitto
    command: [sh, /deploy/start-broker.sh, /mosquitto/data, "1883"]
    environment:
      MPM_PASSWORD: ${MPM_PASSWORD:?set it in .env}
      FEED_LOGINS: ${FEED_LOGINS:?set it in .env}
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./start-broker.sh:/deploy/start-broker.sh:ro
      - ./mosquitto:/deploy/mosquitto:ro
      - broker:/mosquitto/data
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/transitions.json
      # Nothing is reported to, or fetched from, the outside.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_ANALYTICS_FEEDBACK_LINKS_ENABLED: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_SNAPSHOTS_EXTERNAL_ENABLED: "false"
      GF_SECURITY_DISABLE_GRAVATAR: "true"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  state:
  broker:
  prometheus:
  grafana:
