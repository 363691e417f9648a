package caddymodule

import (
	"embed"
	"io/fs"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

const presetSuffix = ".caddyfile"

// presets are lines for the block of collapsed_forwarding, a file for each application.
//
//go:embed presets
var presets embed.FS

// parsePreset returns the lines of the preset that the current line names, as a block.
func parsePreset(d *caddyfile.Dispenser) (*caddyfile.Dispenser, error) {
	args := d.RemainingArgs()
	name := strings.Join(args, " ")
	lines, err := presets.ReadFile("presets/" + name + presetSuffix)
	if err != nil || d.NextBlock(d.Nesting()) {
		return nil, d.Errf("preset: bad value %q; accepted: preset %s", name, strings.Join(presetNames(), "|"))
	}
	tokens, err := caddyfile.Tokenize([]byte("preset {\n"+string(lines)+"}"), "preset "+name)
	block := caddyfile.NewDispenser(tokens)
	block.Next()
	return block, err
}

func presetNames() (names []string) {
	files, _ := fs.ReadDir(presets, "presets") // it is embedded
	for _, file := range files {
		names = append(names, strings.TrimSuffix(file.Name(), presetSuffix))
	}
	return names
}
