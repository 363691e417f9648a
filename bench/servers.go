package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"time"
)

const proxyLine = `reverse_proxy $ORIGIN {
	transport http {
		keepalive_idle_conns_per_host 128
	}
}`

func caddyPlan(l *lab, name, options, site string, secure bool) plan {
	scheme := "http"
	if secure {
		scheme, site = "https", "tls $LAB/tls.pem $LAB/tls.pem\n"+site
	}
	return plan{name: name, secure: secure, args: []string{l.caddy, "run", "--adapter", "caddyfile", "--config", "config"},
		config: fmt.Sprintf(`{
			admin $ADMIN
			persist_config off
			auto_https off
			default_bind 127.0.0.1
			%s
		}
		%s://:$PORT {
			%s
		}`, options, scheme, site)}
}

// corral is the one-line set-up, with the given lines in the global option.
func corral(l *lab, options string) plan {
	return caddyPlan(l, "Corral", "corral {\n"+options+"\n}", "collapsed_forwarding\n"+proxyLine, false)
}

// nginx uses sendfile for the given sizes. On loopback that is the faster way for some and the slower for others.
func nginx(secure bool, sendfile ...int) plan {
	var locations string
	for _, size := range sendfile {
		locations += fmt.Sprintf("location %s { sendfile on; proxy_pass http://origin; }\n", path("public", size))
	}
	listen, owner := "", ""
	if secure {
		listen = "ssl http2"
	}
	// Started by root, its workers would become a user who may not enter the folder.
	if current, err := user.Current(); err == nil && current.Uid == "0" {
		owner = "user " + current.Username + ";"
	}
	return plan{name: "nginx", secure: secure, args: []string{"nginx", "-p", "$DIR", "-e", "stderr", "-c", "$DIR/config"},
		config: fmt.Sprintf(`%s
		daemon off;
		pid pid;
		worker_processes auto;
		worker_rlimit_nofile 16384;
		events { worker_connections 16000; }
		http {
			access_log off;
			output_buffers 1 256k;
			keepalive_requests 100000000;
			open_file_cache max=1000;
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
			proxy_cache_path cache levels=1:2 keys_zone=cache:64m max_size=256m use_temp_path=off;
			upstream origin { server $ORIGIN; keepalive 128; keepalive_requests 100000000; }
			server {
				listen $ADDRESS reuseport backlog=4096 %s;
				ssl_certificate $LAB/tls.pem;
				ssl_certificate_key $LAB/tls.pem;
				ssl_protocols TLSv1.3;
				ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
				proxy_http_version 1.1;
				proxy_set_header Connection "";
				proxy_cache cache;
				proxy_cache_lock on;
				proxy_cache_lock_timeout 30s;
				proxy_cache_lock_age 30s;
				location / { proxy_pass http://origin; }
				%s
			}
		}`, owner, listen, locations)}
}

// varnish runs its built-in VCL, with threads ready for every connection of a round.
func varnish() plan {
	return plan{name: "Varnish", args: []string{
		"varnishd", "-F", "-j", "none", "-n", "$DIR/work", "-a", "$ADDRESS", "-b", "$ORIGIN", "-T", "none", "-s", "malloc,256m",
		"-p", "thread_pool_min=200", "-p", "listen_depth=4096", "-p", "thread_queue_limit=10000",
	}}
}

// writeCertificate makes $LAB/tls.pem, a key and its certificate.
func writeCertificate(l *lab) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(24 * time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(l.dir, "tls.pem"), append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...), 0o600)
}
