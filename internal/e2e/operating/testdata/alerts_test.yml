rule_files: [../../../../monitoring/alerts.yml]
tests:
  - name: only the instance in trouble raises alerts
    interval: 1m
    input_series:
      - {series: 'caddy_corral_clients_total{instance="bad", result="served"}', values: 0+90x60}
      - {series: 'caddy_corral_clients_total{instance="bad", result="shed"}', values: 0+10x60}
      - {series: 'caddy_corral_origin_limit_shed_total{instance="bad", route="r"}', values: 0+10x60}
      - {series: 'caddy_corral_origin_limit_info{instance="bad", route="r", label="a.test"}', values: 1x60}
      - {series: 'caddy_corral_origin_failing_seconds{instance="bad", host="a.test"}', values: 0+60x60}
      - {series: 'caddy_corral_purges_total{instance="bad", result="refused"}', values: 0+1x60}
      # Here a few clients fail, many leave, only refreshes are shed, and one purge is refused.
      - {series: 'caddy_corral_clients_total{instance="good", result="served"}', values: 0+99x60}
      - {series: 'caddy_corral_clients_total{instance="good", result="failed"}', values: 0+1x60}
      - {series: 'caddy_corral_clients_total{instance="good", result="gone"}', values: 0+50x60}
      - {series: 'caddy_corral_clients_total{instance="good", result="shed"}', values: 0x60}
      - {series: 'caddy_corral_origin_limit_shed_total{instance="good", route="r"}', values: 0+10x60}
      - {series: 'caddy_corral_origin_limit_info{instance="good", route="r", label="b.test"}', values: 1x60}
      - {series: 'caddy_corral_purges_total{instance="good", result="refused"}', values: 0x30 1x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="CorralClientsFailing", instance="bad"}', value: 1}
          - {labels: '{alertname="CorralShedding", instance="bad"}', value: 1}
          - {labels: '{alertname="CorralOutage", instance="bad"}', value: 1}
          - {labels: '{alertname="CorralPurgesRefused", instance="bad"}', value: 1}
