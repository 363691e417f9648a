package rig

import (
	"math/rand/v2"
	"net"
	"strconv"
	"sync/atomic"
	"testing"
)

// The ports lie below those that the kernel picks by itself, so no other test's socket takes one while its
// server is starting or down.
const firstPort, ports = 20000, 12000

var (
	portOffset = rand.Int64N(ports) // keeps two test runs apart
	portsTried atomic.Int64
)

// FreePort returns a loopback port that is free for both TCP and, for HTTP/3, UDP.
func FreePort(t testing.TB) string {
	t.Helper()
	for range ports {
		port := strconv.FormatInt(firstPort+(portOffset+portsTried.Add(1))%ports, 10)
		tcp, err := net.Listen("tcp", "127.0.0.1:"+port)
		if err != nil {
			continue
		}
		udp, err := net.ListenPacket("udp", tcp.Addr().String())
		must(t, tcp.Close())
		if err == nil {
			must(t, udp.Close())
			return port
		}
	}
	t.Fatal("found no free loopback port")
	return ""
}
