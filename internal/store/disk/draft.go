package disk

import (
	"os"
)

// Draft is a body's file while it is written. It already has its final name, so keeping it costs no copy.
type Draft struct {
	store *Store
	file  *os.File
	name  string
	sums  sums
	kept  bool
}

func (d *Draft) Write(p []byte) (int, error) {
	n, err := d.file.Write(p)
	d.sums.add(p[:n])
	return n, err
}

// ReadAt may be called beside Write.
func (d *Draft) ReadAt(p []byte, offset int64) (int, error) { return d.file.ReadAt(p, offset) }

// Keep makes the finished file a body, which must then be given to Put.
func (d *Draft) Keep() *Body {
	d.kept = true
	return d.store.body(d.name, d.sums.size, string(d.sums.encoded))
}

// Close removes the file, unless it was kept.
func (d *Draft) Close() error {
	err := d.file.Close()
	if !d.kept {
		d.store.remove(d.name)
	}
	return err
}
