package main

const batchOption = "servers {\nlistener_wrappers {\nbatch_writes\ntls\n}\n}"

func batchingCorral(l *lab, secure bool) plan {
	return caddyPlan(l, "batch_writes", batchOption, "collapsed_forwarding\n"+proxyLine, secure)
}

// measureBatching looks for a protocol or a load that batch_writes makes slower. The suite tls has HTTP/2 under load.
func measureBatching(l *lab) error {
	servers, err := l.start(batchingCorral(l, true), caddyPlan(l, "without", "", "collapsed_forwarding\n"+proxyLine, true),
		batchingCorral(l, false), caddyPlan(l, "without", "", "collapsed_forwarding\n"+proxyLine, false))
	if err != nil {
		return err
	}
	secure, plain := servers[:2], servers[2:]
	for _, c := range []struct {
		title       string
		servers     []*server
		sizes       []int
		http1, lone bool
	}{
		{"HTTP/2, one request at a time", secure, hitSizes[:2], false, true},
		{"HTTP/1.1 over TLS", secure, hitSizes, true, false},
		{"HTTP/1.1 over TLS, one request at a time", secure, hitSizes[:1], true, true},
		{"plain HTTP/1.1", plain, hitSizes[2:], true, false},
	} {
		for _, size := range c.sizes {
			w := hitsOf(size)
			w.title, w.http1, w.lone = c.title+", "+w.title, c.http1, c.lone
			if _, err := l.race(w, c.servers...); err != nil {
				return err
			}
		}
	}
	return nil
}
