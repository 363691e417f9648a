package disk

import (
	"os"
	"syscall"
)

// changeTime moves with every write, and unlike the modification time cannot be set back.
func changeTime(info os.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ctim.Nano()
	}
	return info.ModTime().UnixNano()
}
