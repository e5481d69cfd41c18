# List the `--http` address of each role. The alerts expect the job's name to be `prt`.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: prt
    static_configs:
      - targets: ["127.0.0.1:4080"]
