# Prometheus alert rules for Corral. List this file under rule_files.
groups:
  - name: corral
    rules:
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
        expr: rate(caddy_corral_origin_limit_shed_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The route {{ $labels.route }} is at its origin_limit, and turns requests away. caddy corral top names the URLs that load it."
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
