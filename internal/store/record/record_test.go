package record

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/rules"
)

// filled gives every field a value of its own by reflection, so that a new field which walk omits fails a test.
func filled(t testing.TB) *Record {
	r, n := new(Record), int64(200)
	var fill func(reflect.Value)
	fill = func(v reflect.Value) {
		switch n++; {
		case v.Type() == reflect.TypeFor[time.Time]():
			v.Set(reflect.ValueOf(time.UnixMicro(n << 40)))
		case v.Kind() == reflect.Struct:
			for i := range v.NumField() {
				fill(v.Field(i))
			}
		case v.Kind() == reflect.Slice:
			v.Set(reflect.MakeSlice(v.Type(), 2, 2))
			fill(v.Index(0))
			fill(v.Index(1))
		case v.Kind() == reflect.String:
			v.SetString("\x00\xff" + strings.Repeat("x", int(n-200)))
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		case v.CanInt():
			v.SetInt(n)
		default:
			t.Fatalf("cannot fill a %v", v.Type())
		}
	}
	fill(reflect.ValueOf(r).Elem())
	return r
}

func marker() *Record {
	return &Record{Key: "key", Locators: []string{"a.example/"}, Vary: []string{"Accept"}, Size: -1, Terms: rules.Terms{Lifetime: rules.Unset}}
}

func sealed(content []byte) []byte {
	return binary.BigEndian.AppendUint32(bytes.Clone(content), crc32.Checksum(content, Castagnoli))
}

func unsealed(r *Record) []byte {
	data := r.Encode()
	return data[:len(data)-crc32.Size]
}

func TestRoundTrip(t *testing.T) {
	for _, want := range []*Record{filled(t), marker()} {
		data := want.Encode()
		got, err := Decode(data)
		if clear(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v and error %v, want %+v", got, err, want)
		}
	}
}

func TestDamageIsRefused(t *testing.T) {
	data := filled(t).Encode()
	for i := range data {
		flipped := bytes.Clone(data)
		flipped[i] ^= 1 << (i % 8)
		for name, damaged := range map[string][]byte{
			"a flipped bit": flipped, "a cut": data[:i], "a cut with a good checksum": sealed(data[:min(i, len(data)-crc32.Size-1)]),
		} {
			if _, err := Decode(damaged); err == nil {
				t.Errorf("%s at %d was accepted", name, i)
			}
		}
	}
}

func TestNewerVersionIsNamed(t *testing.T) {
	content := unsealed(marker())
	content[0] = version + 1
	if _, err := Decode(sealed(content)); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("got %v", err)
	}
}

// FuzzDecode adds the checksum itself, or no input would get past it.
func FuzzDecode(f *testing.F) {
	f.Add(unsealed(filled(f)))
	f.Add(unsealed(marker()))
	f.Fuzz(func(t *testing.T, content []byte) {
		r, err := Decode(sealed(content))
		if err != nil {
			return
		}
		if len(r.Locators) == 0 || len(r.Fields)%2 != 0 || len(r.Trailer)%2 != 0 {
			t.Fatalf("accepted %+v, which its users would index out of range", r)
		}
		if again, err := Decode(r.Encode()); err != nil || !bytes.Equal(again.Encode(), r.Encode()) {
			t.Fatalf("%+v came back as %+v, with error %v", r, again, err)
		}
	})
}
