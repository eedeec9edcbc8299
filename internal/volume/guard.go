package volume

// If returns a view of the volume that asks proceed before each change, once the
// change has waited for its turn and its room. If that returns false, nothing
// changes and the call fails with EINTR. proceed may not block or call the volume.
func (v *Volume) If(proceed func() bool) *Volume {
	view := *v
	view.proceed = proceed
	return &view
}
