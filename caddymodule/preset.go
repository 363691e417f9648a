package caddymodule

import (
	"embed"
	"encoding/json"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

const presetSuffix = ".caddyfile"

// presets are lines for the block of collapsed_forwarding, a file for each application.
//
//go:embed presets
var presets embed.FS

// jsonFields is a config's JSON, by field.
type jsonFields map[string]json.RawMessage

func presetNames() (names []string) {
	files, _ := fs.ReadDir(presets, "presets") // it is embedded
	for _, file := range files {
		names = append(names, strings.TrimSuffix(file.Name(), presetSuffix))
	}
	return names
}

func (c *checker) preset(name string) {
	if name != "" && !slices.Contains(presetNames(), name) {
		c.reject("preset", name, "preset "+strings.Join(presetNames(), "|"))
	}
}

func readPreset(name string) (*handlerConfig, error) {
	lines, err := presets.ReadFile("presets/" + name + presetSuffix)
	if err != nil {
		return nil, err
	}
	tokens, err := caddyfile.Tokenize([]byte("preset {\n"+string(lines)+"}"), "preset "+name)
	if err != nil {
		return nil, err
	}
	var parsed handler
	return &parsed.handlerConfig, parsed.UnmarshalCaddyfile(caddyfile.NewDispenser(tokens))
}

// expandPreset puts the lines of the config's preset behind its own.
func (h *handlerConfig) expandPreset() error {
	if h.Preset == "" {
		return nil
	}
	// A bad number cannot be marshalled.
	if err := h.check(); err != nil {
		return err
	}
	preset, err := readPreset(h.Preset)
	if err != nil {
		return err
	}
	if h.NegativeTTL != "" || slices.ContainsFunc(h.TTLRules, isNegativeTTL) {
		preset.NegativeTTL, preset.NegativeTTLStatuses = "", nil
		preset.TTLRules = slices.DeleteFunc(preset.TTLRules, isNegativeTTL)
	} else if len(h.NegativeTTLStatuses) > 0 {
		preset.NegativeTTLStatuses = nil
	}
	h.Preset = ""
	merged := mergeFields(caddyconfig.JSON(h, nil), caddyconfig.JSON(preset, nil))
	*h = handlerConfig{}
	if err := json.Unmarshal(merged, h); err != nil {
		return fmt.Errorf("preset: %w", err)
	}
	return nil
}

// mergeFields joins lists and the parts of key. Any other value of the user's stands.
func mergeFields(own, preset json.RawMessage) json.RawMessage {
	var fields, more jsonFields
	_, _ = json.Unmarshal(own, &fields), json.Unmarshal(preset, &more) // both were just marshalled
	for name, value := range more {
		var first, rest []json.RawMessage
		switch given := fields[name]; {
		case given == nil:
			fields[name] = value
		case name == "key":
			fields[name] = mergeFields(given, value)
		case name != "compress" && json.Unmarshal(given, &first) == nil && json.Unmarshal(value, &rest) == nil:
			fields[name] = caddyconfig.JSON(append(first, rest...), nil)
		}
	}
	return caddyconfig.JSON(fields, nil)
}
