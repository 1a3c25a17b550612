package io.pagemem;

/** How a checkpoint gets its pages to the disk. It may differ each time a region is opened. */
public enum CheckpointMode {
  /** Into a file of their own, which is merged later. The default. */
  DELTA,
  /** In place. Each change to a page is logged, so that recovery can repair it. */
  PHYSICAL
}
