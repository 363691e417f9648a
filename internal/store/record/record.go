// Package record is a stored response's head as the disk and Redis tiers keep it. docs/formats.md has the layout.
package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/corral/corral/internal/rules"
)

const version = 1

var errDamaged = errors.New("the record is damaged")

// Castagnoli is the CRC of every stored format.
var Castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Record is a response without its body, or, with status 0, a marker that names what its variants differ by.
type Record struct {
	Key             string
	Status          int
	Fields, Trailer []string // each name, then its value
	Vary            []string
	Locators        []string
	Groups          []string
	Feed            string
	Terms           rules.Terms
	Asked           time.Time
	ExpiredAt       time.Time // zero unless soft purged
	Size            int64     // or -1

	NoSniff, Proxied, Compressible bool

	File string // on disk: the body's file, if it has one
	Sums string // on disk: four bytes of CRC for each block
}

// walk is the layout, for both directions.
func (r *Record) walk(c *codec) {
	t := &r.Terms
	for _, text := range []*string{&r.Key, &r.Feed, &t.Channel.Feed, &r.File, &r.Sums} {
		c.text(text)
	}
	for _, list := range []*[]string{&r.Fields, &r.Trailer, &r.Vary, &r.Locators, &r.Groups} {
		c.list(list)
	}
	number(c, &r.Status)
	number(c, &r.Size)
	for _, duration := range []*time.Duration{&t.Lifetime, &t.Stated, &t.StaleWhileRevalidate, &t.StaleIfError, &t.Channel.MaxAge} {
		number(c, duration)
	}
	for _, moment := range []*time.Time{&t.Born, &r.Asked, &r.ExpiredAt} {
		c.time(moment)
	}
	c.flags(&r.NoSniff, &r.Proxied, &r.Compressible, &t.Strict, &t.AlwaysRevalidate, &t.ByTagOnly, &t.NoTransform,
		&t.Channel.Named, &t.Channel.OnSite, &t.Channel.Relayed)
}

// Encode returns the record with its version and checksum.
func (r *Record) Encode() []byte {
	c := codec{data: append(make([]byte, 0, 512), version)}
	r.walk(&c)
	return binary.BigEndian.AppendUint32(c.data, crc32.Checksum(c.data, Castagnoli))
}

// Decode reads a record. The result shares no memory with data.
func Decode(data []byte) (*Record, error) {
	end := len(data) - crc32.Size
	if end < 1 || binary.BigEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], Castagnoli) {
		return nil, errDamaged
	}
	if data[0] != version {
		return nil, fmt.Errorf("the record has format %d, and this release reads %d", data[0], version)
	}
	r, c := new(Record), codec{data: data[1:end], reading: true}
	r.walk(&c)
	if c.short || len(r.Locators) == 0 || len(r.Fields)%2+len(r.Trailer)%2 > 0 || r.Status != 0 && (r.Status < 200 || r.Status > 999) {
		return nil, errDamaged
	}
	return r, nil
}

// codec appends each value to data, or, when reading, takes it from data.
type codec struct {
	data           []byte
	reading, short bool
}

func number[T ~int | ~int64](c *codec, n *T) {
	if !c.reading {
		c.data = binary.AppendVarint(c.data, int64(*n))
		return
	}
	value, size := binary.Varint(c.data)
	c.short = c.short || size <= 0
	*n, c.data = T(value), c.data[max(size, 0):]
}

// length reads as 0 if it could not fit in what is left.
func (c *codec) length(n int) int {
	number(c, &n)
	if c.reading && (n < 0 || n > len(c.data)) {
		c.short = true
		return 0
	}
	return n
}

func (c *codec) text(text *string) {
	if n := c.length(len(*text)); c.reading {
		*text, c.data = string(c.data[:n]), c.data[n:]
	} else {
		c.data = append(c.data, *text...)
	}
}

func (c *codec) list(list *[]string) {
	if n := c.length(len(*list)); c.reading && n > 0 {
		*list = make([]string, n)
	}
	for i := range *list {
		c.text(&(*list)[i])
	}
}

func (c *codec) time(moment *time.Time) {
	var micros int64
	if !moment.IsZero() {
		micros = moment.UnixMicro()
	}
	number(c, &micros)
	if c.reading && micros != 0 {
		*moment = time.UnixMicro(micros)
	}
}

func (c *codec) flags(flags ...*bool) {
	bits := 0
	for i, flag := range flags {
		if *flag {
			bits |= 1 << i
		}
	}
	number(c, &bits)
	if c.reading {
		for i, flag := range flags {
			*flag = bits&(1<<i) != 0
		}
	}
}
