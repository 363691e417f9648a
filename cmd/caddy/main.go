// Command caddy is Caddy with its standard modules and Corral.
package main

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/corral/corral"
)

func main() {
	caddycmd.Main()
}
