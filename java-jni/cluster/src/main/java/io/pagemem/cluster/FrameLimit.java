package io.pagemem.cluster;

import com.alipay.remoting.rpc.RpcCommandType;
import com.alipay.remoting.rpc.protocol.RpcProtocol;
import io.netty.buffer.ByteBuf;
import io.netty.channel.ChannelHandlerContext;
import io.netty.handler.codec.ByteToMessageDecoder;
import java.util.List;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Closes a connection that sends anything but Bolt's requests of a bounded size. Bolt itself would
 * gather as many bytes as a header announces.
 */
final class FrameLimit extends ByteToMessageDecoder {
  /** JRaft's longest message has 256 KiB of entries and then one more, of two values and a key. */
  static final int FRAME_BYTES = 4 << 20;

  private static final Logger LOG = LoggerFactory.getLogger(FrameLimit.class);

  // A header ends with the lengths of the class's name (2), of a custom header (2) and of the
  // content (4).
  private static final int HEADER_BYTES = RpcProtocol.getRequestHeaderLength();
  private static final int LENGTHS_AT = HEADER_BYTES - 8;

  private boolean isRefused;

  @Override
  protected void decode(ChannelHandlerContext context, ByteBuf in, List<Object> out) {
    if (!isRefused && in.readableBytes() >= HEADER_BYTES) {
      int length = frameLength(in.slice());
      if (length < 0) {
        LOG.warn("{} sent no request of up to {} bytes", context.channel(), FRAME_BYTES);
        isRefused = true;
        context.close();
      } else if (in.readableBytes() >= length) {
        out.add(in.readRetainedSlice(length));
      }
    }
    if (isRefused) {
      in.skipBytes(in.readableBytes());
    }
  }

  /** Returns -1 for a frame that is not allowed. */
  private static int frameLength(ByteBuf header) {
    short name = header.getShort(LENGTHS_AT);
    short custom = header.getShort(LENGTHS_AT + 2);
    long length = HEADER_BYTES + name + custom + header.getUnsignedInt(LENGTHS_AT + 4);
    boolean isRequest = header.getByte(0) == RpcProtocol.PROTOCOL_CODE
        && header.getByte(1) == RpcCommandType.REQUEST;
    return isRequest && name >= 0 && custom >= 0 && length <= FRAME_BYTES ? (int) length : -1;
  }
}
