package node

// Replace implements Node.
func (d *Dir) Replace(name string) (w Writer, err error) {
	err = d.useFile("write", name, func(at *attachment) error {
		if err := at.prepareToReplace(); err != nil {
			return err
		}
		temporary, err := d.newWriter(at, at.names.temporary())
		if err == nil {
			w = &replacement{dirWriter: temporary, target: name}
		}
		return err
	})
	return w, err
}

func (a *attachment) prepareToReplace() error {
	if err := a.names.sweep(); err != nil {
		return err
	}
	return a.lockFile(true)
}

// rename durably gives a synced temporary file its name.
func (a *attachment) rename(temporary, name string) error {
	if a.closed.Load() { // the lock went while the disk kept us waiting
		return ErrOffline
	}
	if err := a.names.rename(temporary, name); err != nil {
		return err
	}
	a.reads.drop(name)
	return a.dir.sync()
}

// A replacement is a temporary file until its Sync.
type replacement struct {
	*dirWriter
	target string
}

// Write syncs too, so that no later call has to wait for the whole file.
func (r *replacement) Write(p []byte) error {
	if err := r.dirWriter.Write(p); err != nil {
		return err
	}
	return r.dirWriter.Sync()
}

func (r *replacement) Sync() error {
	defer r.Close()
	if err := r.dirWriter.Sync(); err != nil {
		return err
	}
	return r.use("write", func() error { return r.at.rename(r.name, r.target) })
}

func (r *replacement) Close() error {
	if r.at.dir.retain() {
		_ = r.at.names.remove(r.name) // if it stays, the next attachment sweeps it
		r.at.dir.release()
	}
	return r.dirWriter.Close()
}
