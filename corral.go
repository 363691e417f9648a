// Package corral adds the Corral cache to Caddy. Import it for its side effects, as xcaddy does.
package corral

import _ "github.com/corral/corral/caddymodule" // registers the Caddy modules
