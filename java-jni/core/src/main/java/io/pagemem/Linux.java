package io.pagemem;

import static java.nio.file.LinkOption.NOFOLLOW_LINKS;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** All that the loading of the library asks of Linux. */
final class Linux {
  private static final int WRITABLE_BY_OTHERS = 0022;
  private static final int STICKY = 01000;
  private static final Pattern EFFECTIVE_USER = Pattern.compile("(?m)^Uid:\\s+\\d+\\s+(\\d+)");

  private Linux() {}

  /**
   * Returns the real path, if no other user can change what it leads to. That holds if every step
   * belongs to this user or the system, and is either closed to other writers or a folder where
   * they can touch only their own files.
   */
  static Path requireTrusted(Path path) throws IOException {
    int user = user();
    Path real = path.toRealPath();
    // In a user namespace, root's files show some other number.
    int system = owner(real.getRoot());
    for (Path step = real; step != null; step = step.getParent()) {
      int owner = owner(step);
      if (owner != user && owner != 0 && owner != system) {
        throw new NativeLibrary.Refusal(step + " belongs to another user");
      }
      int mode = (int) Files.getAttribute(step, "unix:mode", NOFOLLOW_LINKS);
      boolean sticky = (mode & STICKY) != 0 && Files.isDirectory(step);
      if ((mode & WRITABLE_BY_OTHERS) != 0 && !sticky) {
        throw new NativeLibrary.Refusal(step + " can be written by other users");
      }
    }
    return real;
  }

  static boolean isMountedNoexec(Path realPath) throws IOException {
    String path = realPath + "/";
    int longest = 0;
    boolean noexec = false;
    for (String mount : read("/proc/self/mounts").split("\n")) {
      String[] fields = mount.split(" ");
      // Spaces and the like are octal escapes, as in Java.
      String point = fields[1].equals("/") ? "/" : fields[1].translateEscapes() + "/";
      if (path.startsWith(point) && point.length() >= longest) {
        longest = point.length();
        noexec = List.of(fields[3].split(",")).contains("noexec");
      }
    }
    return noexec;
  }

  private static int owner(Path path) throws IOException {
    return (int) Files.getAttribute(path, "unix:uid", NOFOLLOW_LINKS);
  }

  private static int user() throws IOException {
    Matcher line = EFFECTIVE_USER.matcher(read("/proc/self/status"));
    if (!line.find()) {
      throw new NativeLibrary.Refusal("/proc/self/status names no user");
    }
    return Integer.parseUnsignedInt(line.group(1));
  }

  private static String read(String file) throws IOException {
    return new String(Files.readAllBytes(Path.of(file)), StandardCharsets.UTF_8);
  }
}
