package detect

import (
	"slices"

	"github.com/cespare/xxhash/v2"
)

// MaxInputs is how many of a request's inputs count.
const MaxInputs = 24

// Input is something of a request's that a page may depend on.
type Input struct {
	Name  string // as a finding shows it
	Value string
	// Optional says that a request may lack it, so that having it at all counts too.
	Optional bool
}

// inputID is the hash of a fact about an input, with its kind in the lowest bits.
type inputID uint32

const (
	presence inputID = iota
	absence
	value
	kindBits inputID = 3
)

func (id inputID) kind() inputID { return id & kindBits }

func (id inputID) as(kind inputID) inputID { return id&^kindBits | kind }

func (id inputID) holdsFor(inputs []inputID) bool {
	if id.kind() == absence {
		return !id.as(presence).holdsFor(inputs)
	}
	_, found := slices.BinarySearch(inputs, id)
	return found
}

func (in *Input) presenceID() inputID { return inputID(xxhash.Sum64String(in.Name)).as(presence) }

func (in *Input) valueID() inputID {
	return inputID(xxhash.Sum64String(in.Name)*31 + xxhash.Sum64String(in.Value)).as(value)
}

// identify returns the facts that hold for a request, sorted.
func (d *Detector) identify(inputs []Input) []inputID {
	inputs = inputs[:min(len(inputs), MaxInputs)]
	ids := make([]inputID, 0, 2*len(inputs))
	for i := range inputs {
		in := &inputs[i]
		ids = append(ids, in.valueID())
		if in.Optional {
			ids = append(ids, in.presenceID())
			d.names.Add(in.presenceID(), in.Name)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// nameOf returns the name of the input that a fact about the current request concerns, or "" if that is forgotten.
func (c *comparison) nameOf(id inputID) string {
	for i := range c.response.Inputs {
		if in := &c.response.Inputs[i]; id == in.valueID() {
			return in.Name
		}
	}
	name, _ := c.names.Peek(id.as(presence))
	return name
}
