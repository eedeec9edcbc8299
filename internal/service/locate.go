package service

import (
	"fmt"
	"os"
	"strings"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// LoadConfig reads a configuration file, or that of the volume which is mounted at path.
func LoadConfig(path string) (*config.Config, error) {
	source, mounted, _ := fs.Mounted(path) // without a mount table, nothing is
	switch {
	case !mounted:
		return config.Load(path)
	case strings.HasPrefix(source, "/dev/loop"): // its label could not be read
		return nil, UsageError(fmt.Sprintf("only root can tell which volume is mounted at %q; use sudo, or name the configuration file", path))
	}
	return config.Load(source)
}

// MountPoint returns where the volume of a configuration file is mounted. Any other
// path it takes for the mount point itself.
func MountPoint(path string) (string, error) {
	path = hostfs.Resolve(path)
	if _, mounted, _ := fs.Mounted(path); mounted { // it may hang, or be dead
		return path, nil
	}
	if info, _ := os.Stat(path); info == nil || !info.Mode().IsRegular() {
		return path, nil
	}
	dirs, err := fs.MountPoints(path)
	if err != nil {
		return "", err
	}
	if len(dirs) == 0 {
		return "", fmt.Errorf("the volume of %q is not mounted", path)
	}
	return dirs[0], nil
}
