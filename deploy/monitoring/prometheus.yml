global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: manx
    static_configs:
      - targets: ["manx:8000"]
