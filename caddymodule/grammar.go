package caddymodule

import (
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

const sizeForm = "<size>, such as 256MiB"

// rule reads one line of a Caddyfile block.
type rule struct {
	form        string // of its arguments, for errors
	least, most int    // arguments; most is -1 for any number
	repeats     bool
	set         func(args []string)
	parse       func(d *caddyfile.Dispenser) error // in place of set, for a line with a block
}

// grammar is the lines that a block accepts.
type grammar map[string]rule

// one is the rule for a line with a single value.
func one[T ~string](form string, field *T) rule {
	return rule{form: form, least: 1, most: 1, set: func(args []string) { *field = T(args[0]) }}
}

// list is the rule for a repeatable line whose values add up.
func list(form string, field *[]string) rule {
	return rule{form: form, least: 1, most: -1, repeats: true, set: func(args []string) { *field = append(*field, args...) }}
}

func flag(field *bool) rule {
	return rule{set: func([]string) { *field = true }}
}

// parseBlock reads the block that follows. It runs check after each line, so that a bad value is
// reported with its place.
func (g grammar) parseBlock(d *caddyfile.Dispenser, check func() error) error {
	_, err := g.parseLines(d, check)
	return err
}

// parseLines is parseBlock that also returns the names that were given.
func (g grammar) parseLines(d *caddyfile.Dispenser, check func() error) (given map[string]bool, err error) {
	given = map[string]bool{}
	for nesting := d.Nesting(); err == nil && d.NextBlock(nesting); {
		name := d.Val()
		if given[name] && !g[name].repeats {
			return nil, d.Errf("%s is given twice; accepted: once in a block", name)
		}
		given[name] = true
		err = g.parseLine(d, check)
	}
	return given, err
}

// parseLine reads the line whose name is the dispenser's current token.
func (g grammar) parseLine(d *caddyfile.Dispenser, check func() error) error {
	name := d.Val()
	r, known := g[name]
	if !known {
		return d.Errf("unknown subdirective %q; accepted: %s", name, strings.Join(slices.Sorted(maps.Keys(g)), ", "))
	}
	if r.parse != nil {
		if err := r.parse(d); err != nil {
			return err
		}
	} else {
		args := d.RemainingArgs()
		if len(args) < r.least || r.most >= 0 && len(args) > r.most || slices.Contains(args, "") || d.NextBlock(d.Nesting()) {
			return d.Errf("%s: wrong arguments; accepted: %s", name, strings.TrimSpace(name+" "+r.form))
		}
		r.set(args)
	}
	if err := check(); err != nil {
		return d.WrapErr(err)
	}
	return nil
}
