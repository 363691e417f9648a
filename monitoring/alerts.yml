# Prometheus alert rules for Corral. List this file under rule_files.
groups:
  - name: corral
    rules:
      - alert: CorralClientsFailing
        expr: sum by (instance) (rate(caddy_corral_clients_total{result=~"failed|shed"}[5m])) / sum by (instance) (rate(caddy_corral_clients_total{result!="gone"}[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "More than one in twenty clients of {{ $labels.instance }} get a 5xx. caddy corral stats names the hosts."
      - alert: CorralOriginFailing
        expr: sum by (instance) (rate(caddy_corral_origin_failures_total[5m])) / sum by (instance) (rate(caddy_corral_origin_requests_total[5m])) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "More than a tenth of the fetches of {{ $labels.instance }} fail. Stale copies may hide this from visitors until max_stale."
      - alert: CorralOutage
        expr: caddy_corral_origin_failing_seconds > 60
        labels: {severity: critical}
        annotations:
          summary: "The origin of {{ $labels.host }} gives no good answer. Visitors get stale copies until max_stale, and errors for other pages."
      - alert: CorralShedding
        expr: (rate(caddy_corral_origin_limit_shed_total[5m]) > 0) * on (instance, route) group_left (label) caddy_corral_origin_limit_info and on (instance) rate(caddy_corral_clients_total{result="shed"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.label }} is at its origin_limit, and turns clients away. caddy corral top names the URLs that load it."
      - alert: CorralPurgesRefused
        expr: rate(caddy_corral_purges_total{result="refused"}[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing purges, so pages may stay out of date. caddy corral stats gives the sender and the reason."
      - alert: CorralEvictingYoungCopies
        expr: caddy_corral_eviction_age_seconds{tier="disk"} < 300 or (caddy_corral_eviction_age_seconds{tier="memory"} unless ignoring (tier) caddy_corral_disk_max_bytes) < 300
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Copies leave the {{ $labels.tier }} of {{ $labels.instance }} within five minutes. Make it larger, or look for a split URL in caddy corral top."
      - alert: CorralChannelDown
        expr: caddy_corral_channel_connected == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The channel {{ $labels.feed }} is down, so it keeps no page fresh. caddy corral channels gives the error."
      - alert: CorralNodeAlone
        expr: caddy_corral_fleet_connected == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis, so it shares no fetches and hears of no purges."
