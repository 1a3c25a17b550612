package io.pagemem.cluster;

import com.alipay.remoting.CustomSerializerManager;
import com.alipay.remoting.DefaultCustomSerializer;
import com.alipay.remoting.InvokeContext;
import com.alipay.remoting.rpc.RequestCommand;
import com.alipay.remoting.rpc.ResponseCommand;
import com.alipay.remoting.rpc.protocol.RpcRequestCommand;
import com.alipay.remoting.rpc.protocol.RpcResponseCommand;
import java.util.Objects;

/**
 * A request or a reply on JRaft's transport, Bolt. Its bytes travel as they are. Bolt would hand a
 * class without a serializer of its own to Hessian, which builds whatever objects the bytes name.
 */
record Packet(byte[] bytes) {
  static final String NAME = Packet.class.getName();

  static {
    CustomSerializerManager.registerCustomSerializer(NAME, new Verbatim());
  }

  Packet {
    bytes = Objects.requireNonNullElse(bytes, new byte[0]);
  }

  private static final class Verbatim extends DefaultCustomSerializer {
    @Override
    public <T extends RequestCommand> boolean serializeContent(T request, InvokeContext context) {
      request.setContent(((Packet) ((RpcRequestCommand) request).getRequestObject()).bytes);
      return true;
    }

    @Override
    public <T extends ResponseCommand> boolean serializeContent(T response) {
      response.setContent(((Packet) ((RpcResponseCommand) response).getResponseObject()).bytes);
      return true;
    }

    @Override
    public <T extends RequestCommand> boolean deserializeContent(T request) {
      ((RpcRequestCommand) request).setRequestObject(new Packet(request.getContent()));
      return true;
    }

    @Override
    public <T extends ResponseCommand> boolean deserializeContent(T reply, InvokeContext context) {
      ((RpcResponseCommand) reply).setResponseObject(new Packet(reply.getContent()));
      return true;
    }
  }
}
